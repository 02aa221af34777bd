/* Loops, restarts and state folders, for Spin. See docs/design.md.
 *
 * The network is that of ring.pml, with no timers. Agents affect each other only through an average
 * or a coordinator, so the order of their other steps does not matter. One process therefore plays
 * each term from start to end, and chooses how far each agent has come when the term is cut off:
 *
 * - Whether an agent has restarted, lost its folder or heard its verdict is chosen when it is next
 *   gathered. A power cut is a new coordinator that finds only restarted agents.
 * - A write is one step, which takes place or does not. If it is slow, fails or is lost, the agent
 *   has the change in memory alone, and a restart forgets it.
 * - What an old leader still commits in its open epoch, it could have committed before a takeover.
 *
 * Where the model differs from the code, it allows more. A coordinator may choose any job, any
 * result of a step differs from all others, and a state counts as yielded once it is committed.
 *
 * A quorum promises in one step. The averages within a step, failed averages, resizing, the end of
 * a job or a program, and the coordinator's own folder are left out.
 */

#ifndef N
#define N 3             /* agents: 3 or 4 */
#endif
#ifndef K
#define K 2             /* --min-agents */
#endif
#ifndef TURNS
#define TURNS 0         /* 0: the programs are loops. 1 to 3: they call any turn up to this */
#endif
#ifndef AVERAGES
#define AVERAGES 4      /* the syncs or turns that are begun, in all; at most 7 */
#endif
#ifndef TERMS
#define TERMS 3         /* how often agents are gathered, maybe after restarts; at most 7 */
#endif
#ifndef FOLDERS
#define FOLDERS 1       /* 0: no agent has a state folder */
#endif
#ifndef LOSSES
#define LOSSES 0        /* folders that are lost; fewer than K, and than a quorum */
#endif
#ifndef RIVALS
#define RIVALS 0        /* 1: two coordinators live at once */
#endif
#ifndef JOBS
#define JOBS 0          /* 0: one job, which begins well. 1: any coordinator may begin one */
#endif
#ifndef WITHOUT
#define WITHOUT 0       /* which of the rules below to take out, as bits */
#endif
#ifndef POWER_CUT
#define POWER_CUT 0     /* 1: fail at the first new version or turn after a power cut */
#endif

/* A member accepts the chosen state before it reports `final`, and not only with the verdict. */
#define ACCEPT_FIRST       (!(WITHOUT & 1))
/* It reports `final` only once its folder has the state and the turn. */
#define RESULT_ON_DISK     (!(WITHOUT & 2))
/* It reports a promise only once its folder has the ballot. */
#define BALLOT_ON_DISK     (!(WITHOUT & 4))
/* It reports a proposal only once its folder has the turn and the floor. */
#define PROPOSAL_ON_DISK   (!(WITHOUT & 8))
/* The offer that rests on the latest sync wins, and not the one with the highest version. */
#define LATEST_WINS        (!(WITHOUT & 16))
/* What a step has made is offered only until the agent accepts another state. */
#define STEP_OF_KEPT       (!(WITHOUT & 32))
/* No sync begins without a holder of the floor: the newest state that may be committed. */
#define HOLDER             (!(WITHOUT & 64))
/* A welcome tells the floor, and so does a proposal. */
#define FLOOR_IN_WELCOME   (!(WITHOUT & 128))
#define FLOOR_IN_PROPOSAL  (!(WITHOUT & 256))
/* A takeover that leans on a restarted agent records a gap, and recovers nothing. */
#define GAP                (!(WITHOUT & 512))
/* So does one whose latest verdict is a gap, since the job may have gone on below that. */
#define GAP_AFTER_GAP      (!(WITHOUT & 1024))
/* An agent with an empty folder has no vote, unless every agent is present. */
#define EMPTY_VOTES_NOT    (!(WITHOUT & 2048))
/* A quorum has an agent of every possible epoch, even if --min-agents is a minority. */
#define FLEXIBLE_QUORUM    (!(WITHOUT & 4096))
/* With folders, it takes a quorum to begin a job. */
#define FOUNDING_QUORUM    (!(WITHOUT & 8192))
/* A coordinator does not go on with its job if a folder has a later one. */
#define LATER_JOB          (!(WITHOUT & 16384))
/* A member sends no input until its folder has the job. */
#define JOB_ON_DISK        (!(WITHOUT & 32768))

#define ALL           ((1 << N) - 1)
#define MAX(x, y)     ((x) > (y) -> (x) : (y))
#define QUORUM        (FLEXIBLE_QUORUM && N - K > N / 2 -> N - K + 1 : N / 2 + 1)
#define BIT(i)        (1 << (i))
#define HAS(set, i)   (((set) >> (i)) & 1)
#define COUNT(set)    (HAS(set, 0) + HAS(set, 1) + HAS(set, 2) + HAS(set, 3))
#define NUMBERS_AHEAD 2

#define EXCHANGING 0
#define HELD       1
#define FINISHED   2

/* An epoch is named by its term, and a job by the term in which it was chosen. Averages are named
 * in the order in which they begin, and an `Accepted` by its average. 0 is always none. */

typedef Average {
    unsigned job : 3, ballot : 3, number : 6, turn : 2;
    /* A sync's choice. A state is named by the sync to which its step first brought it. */
    unsigned version : 3, state : 3;
    /* Only the properties read this: the state of which that step was made. */
    unsigned parent : 3
}

/* agent/core/record.py, average.py and agent/loop.py */
typedef Agent {
    unsigned ballot : 3, job : 3, founded : 3, epoch : 3, number : 6, newest : 2;
    unsigned average : 3, stage : 2, proposal : 3, proposal_term : 3;
    unsigned kept : 3, floor : 3, opened : 3, is_after_gap : 1
}

/* agent/core/journal.py */
typedef Folder {
    unsigned ballot : 3, job : 3, job_ballot : 3, number : 6, turn : 2, kept : 3, floor : 3
}

/* coordinator/core/ledger.py */
typedef Ledger {
    unsigned job : 3, job_ballot : 3, ballot : 3, opened : 3, number : 6, newest : 2, floor : 3;
    unsigned is_after_gap : 1, is_stored : 1
}

Agent agents[N];
Folder folders[N];
Ledger ledgers[RIVALS + 1];
Average averages[AVERAGES + 1];
byte ballots[TERMS + 1];
byte term, begun, committed, jobs, losses;
/* The coordinator of this term, and the members of its epoch for as long as they can go on. */
byte lead, members;
/* These are 0 between the steps of the search. */
byte a, present, restarted, chosen, choice;

/* Only the properties read these: the newest that was yielded, and the turns that are committed. */
byte yielded_version, yielded_state, turns;
/* Under POWER_CUT: all have restarted since a version or turn was committed. */
bit has_lost_power;

hidden byte i, lived, voters, awake, best, number, turn, is_stepped;
hidden int rank, top;

#define A  agents[a]
#define F  folders[a]
#define C  ledgers[lead]

#define TERM(e)          (8 * ballots[e] + (e))
/* protocol/messages.py: recency */
#define RECENCY(s, of)   (!(s) -> 0 : \
    (averages[s].job == (of) -> 8 * averages[s].ballot + 8 + (s) : 1 + averages[s].version))
#define NEWER(s, t, of)  (RECENCY(t, of) > RECENCY(s, of) -> (t) : (s))

/* ---- The properties ---- */

inline check(s) {
    if
    :: HAS(committed, s)
    :: !HAS(committed, s) && TURNS ->
        printf("coordinator commits turn %d\n", averages[s].turn);
        assert(!HAS(turns, averages[s].turn));
        assert(!has_lost_power);
        turns = turns | BIT(averages[s].turn)
    :: else ->
        printf("coordinator commits state %d, at version %d\n",
            averages[s].state, averages[s].version);
        /* Versions never fall, each has one state, and that was made of the state before. */
        assert(averages[s].version >= yielded_version);
        assert(averages[s].version > yielded_version || averages[s].state == yielded_state);
        assert(averages[s].version == yielded_version || averages[s].version == yielded_version + 1
            && averages[averages[s].state].parent == yielded_state);
        assert(!has_lost_power || averages[s].version == yielded_version);
        yielded_version = averages[s].version; yielded_state = averages[s].state
    fi
}

/* ---- The agent ---- */

/* Record.newest_accepted */
#define OWN_FLOOR     NEWER(A.floor, A.kept, (A.job -> A.job : F.job))
#define RESULT_TURN   (A.stage == EXCHANGING -> 0 : averages[A.average].turn)
#define IS_RESTORED   (!A.epoch && F.job)
#define IS_DECIDED    HAS(committed, A.average)

/* Journal.covers_report, but for the ballot and a proposal, and covers_turn */
#define COVERS_JOB    (!FOLDERS || !A.epoch || F.job == A.job && F.number >= A.number)
#define COVERS_RESULT (!FOLDERS || F.kept == A.kept && F.turn >= RESULT_TURN)

/* Journal._wanted, and the end of its write */
inline write() {
    printf("agent %d writes its folder\n", a + 1);
    F.floor = OWN_FLOOR; F.kept = A.kept; F.ballot = A.ballot;
    if
    :: A.epoch ->
        F.turn = (F.job == A.job -> F.turn : 0); F.number = 0;
        F.job = A.job; F.job_ballot = ballots[A.epoch]
    :: else
    fi;
    if
    :: A.job && F.job == A.job ->
        F.number = MAX(F.number, MAX(A.number, averages[A.proposal].number) + NUMBERS_AHEAD);
        F.turn = MAX(F.turn, A.newest); F.turn = MAX(F.turn, RESULT_TURN);
        F.turn = MAX(F.turn, averages[A.proposal].turn)
    :: else
    fi
}

inline empty_folder() {
    F.ballot = 0; F.job = 0; F.job_ballot = 0; F.number = 0; F.turn = 0; F.kept = 0; F.floor = 0
}

/* Journal.begin_job */
inline restart() {
    A.ballot = F.ballot; A.kept = F.kept; A.floor = F.floor;
    A.job = 0; A.founded = 0; A.epoch = 0; A.number = 0; A.newest = 0; A.is_after_gap = 0;
    A.average = 0; A.stage = EXCHANGING; A.proposal = 0; A.proposal_term = 0; A.opened = 0
}

/* NamedCalls.settle and Loop._open */
inline hear_verdict() {
    if
    :: IS_DECIDED ->
        printf("agent %d hears its verdict\n", a + 1);
        A.opened = (!TURNS && A.stage != EXCHANGING -> A.average : A.opened);
        A.kept = (!ACCEPT_FIRST && A.opened -> A.opened : A.kept);
        A.newest = averages[A.average].turn; A.number++; A.is_after_gap = 0;
        A.average = 0; A.stage = EXCHANGING
    :: else
    fi
}

/* Calls.enter */
inline enter() {
    hear_verdict();
    printf("agent %d enters epoch %d\n", a + 1, term);
    A.job = C.job; A.epoch = term; A.number = C.number; A.newest = C.newest;
    A.floor = C.floor * FLOOR_IN_WELCOME; A.is_after_gap = C.is_after_gap;
    A.founded = 0; A.average = 0; A.stage = EXCHANGING; A.proposal = 0; A.proposal_term = 0
}

/* sync.accept, which refuses to drop a later state of another job */
#define MAY_ACCEPT  (averages[A.kept].job == C.job || \
    averages[A.kept].version <= averages[begun].version + 1)

/* NamedCalls._after_advance. `may_wait` if it still waits for its folder when the term ends. */
inline finish(may_wait) {
    printf("agent %d finishes\n", a + 1);
    A.stage = HELD;
    if
    :: !TURNS && ACCEPT_FIRST -> A.kept = begun; A.opened = (STEP_OF_KEPT -> 0 : A.opened)
    :: else
    fi;
    if
    :: !may_wait && !(COVERS_JOB && COVERS_RESULT) -> write()
    :: else
    fi;
    A.stage = (COVERS_JOB && (COVERS_RESULT || !RESULT_ON_DISK) -> FINISHED : HELD)
}

/* ---- The coordinator ---- */

#define IS_FOUNDING  (!HAS(jobs, C.job))
#define IS_LEADING   (C.opened && ballots[C.opened] == C.ballot)

inline new_ledger() {
    C.job = 0; C.job_ballot = 0; C.ballot = 0; C.opened = 0; C.number = 1; C.newest = 0;
    C.floor = 0; C.is_after_gap = 0; C.is_stored = 0
}

/* Ledger.begin_term, and the promises of all that are present */
inline promise() {
    best = C.ballot;
    for (a : 0 .. N - 1) { best = (HAS(present, a) -> MAX(best, A.ballot) : best) }
    C.ballot = (IS_LEADING && best == C.ballot -> best : best + 1); ballots[term] = C.ballot;
    for (a : 0 .. N - 1) {
        if
        :: HAS(present, a) ->
            printf("agent %d promises ballot %d\n", a + 1, C.ballot);
            A.ballot = C.ballot; A.founded = (IS_FOUNDING -> C.job : A.founded);
            if
            :: !COVERS_JOB || FOLDERS && BALLOT_ON_DISK && F.ballot < A.ballot -> write()
            :: else
            fi
        :: else
        fi
    }
}

/* Ledger._learn_from. It also fills `lived`, `voters` and `awake`, and leaves in `number` and
 * `turn` how far any of the agents may have come. */
inline learn_from() {
    if
    :: A.epoch ->
        awake++; C.job_ballot = MAX(C.job_ballot, ballots[A.epoch]);
        C.is_after_gap = (A.number > C.number -> A.is_after_gap : C.is_after_gap);
        C.number = MAX(C.number, A.number); C.newest = MAX(C.newest, A.newest);
        number = MAX(number, A.number); turn = MAX(turn, RESULT_TURN)
    :: IS_RESTORED && F.job == C.job ->
        voters = voters | BIT(a); C.is_stored = 1; C.job_ballot = MAX(C.job_ballot, F.job_ballot);
        number = MAX(number, F.number); turn = MAX(turn, F.turn)
    :: else
    fi;
    lived = lived | (A.epoch || A.founded == C.job -> BIT(a) : 0);
    C.is_after_gap = C.is_after_gap && averages[A.proposal].number <= C.number;
    C.number = MAX(C.number, averages[A.proposal].number);
    number = MAX(number, averages[A.proposal].number); turn = MAX(turn, averages[A.proposal].turn);
    i = (IS_LEADING -> 0 : OWN_FLOOR); C.floor = NEWER(C.floor, i, C.job)
}

/* Ledger.learn */
inline learn() {
    lived = 0; voters = 0; awake = 0; number = 0; turn = 0;
    for (a : 0 .. N - 1) { if :: HAS(present, a) -> learn_from() :: else fi }
    C.is_stored = C.is_stored || FOLDERS && C.number > 1;
    voters = (C.is_stored && present == ALL || !EMPTY_VOTES_NOT -> present : voters | lived);
    if
    :: C.is_stored && !IS_LEADING && (GAP && lived != present || GAP_AFTER_GAP && C.is_after_gap) &&
            (number >= C.number || turn > C.newest) ->
        printf("coordinator records a gap\n");
        C.number = MAX(number, C.number) + 3; C.newest = MAX(turn, C.newest); C.is_after_gap = 1
    :: else
    fi
}

/* Witnesses.is_sure and Ledger._later_job. If the answer is no, nobody is left in `present`. */
inline make_sure() {
    for (a : 0 .. N - 1) {
        present = (LATER_JOB && HAS(present, a) && !IS_LEADING && awake < QUORUM && IS_RESTORED &&
            F.job_ballot > C.job_ballot -> 0 : present)
    }
    if
    :: IS_FOUNDING && (COUNT(present) >= QUORUM || !FOUNDING_QUORUM)
    :: IS_LEADING && (N - COUNT(voters) < QUORUM || !RIVALS)
    :: !IS_FOUNDING && !IS_LEADING && C.job_ballot && COUNT(voters) >= QUORUM
    :: else -> present = 0
    fi
}

/* Ledger.in_doubt. The answer is left in `choice`. */
inline in_doubt() {
    top = TERM(C.opened);
    for (a : 0 .. N - 1) {
        if
        :: HAS(present, a) && A.proposal && averages[A.proposal].number == C.number &&
                TERM(A.proposal_term) > top ->
            top = TERM(A.proposal_term); choice = A.proposal
        :: else
        fi;
        if
        :: HAS(present, a) && A.epoch && A.number == C.number && TERM(A.epoch) > top ->
            top = TERM(A.epoch); choice = A.average;
            for (i : 0 .. N - 1) {
                choice = (HAS(present, i) && agents[i].epoch == A.epoch &&
                    (agents[i].stage != FINISHED || agents[i].number != A.number) -> 0 : choice)
            }
        :: else
        fi
    }
}

inline commit(s) {
    check(s);
    committed = committed | BIT(s); C.number++; C.is_after_gap = 0;
    C.newest = MAX(C.newest, averages[s].turn)
}

/* sync.loop_offer and Tally.merged. If `choice` is set, each member that can has run its step. */
#define HAS_STEPPED  (choice && A.opened && (A.opened == A.kept || !STEP_OF_KEPT))

inline choose_state() {
    top = -1;
    for (a : 0 .. N - 1) {
        rank = (LATEST_WINS -> 2 * RECENCY(A.kept, C.job) : averages[A.kept].version) + HAS_STEPPED;
        if
        :: HAS(members, a) && rank >= top -> top = rank; best = a; is_stepped = HAS_STEPPED
        :: else
        fi
    }
    a = best;
    averages[begun].version = averages[A.kept].version + is_stepped;
    averages[begun].state = (is_stepped -> begun : averages[A.kept].state);
    averages[begun].parent = (is_stepped -> averages[A.opened].state : 0);
    printf("agent %d offers state %d, which wins\n", a + 1, averages[begun].state)
}

/* Turns._lacks_state, and Running._do_without_state for the floor of another job */
inline find_holder() {
    i = !HOLDER || members == ALL && averages[C.floor].job != C.job;
    for (a : 0 .. N - 1) {
        i = i || HAS(members, a) && RECENCY(A.kept, C.job) >= RECENCY(C.floor, C.job)
    }
    members = members * i
}

/* ---- One term ---- */

/* Enough for an epoch, or to settle an average in doubt. */
#define ARE_ENOUGH(count)  ((count) >= K || (count) >= QUORUM)

/* These only save states. Nothing follows the last term, so it is not worth cutting off, nor worth
 * playing if nothing is committed. With one job, all agents are in its first epoch and sync. */
#define IS_LAST        (term == TERMS)
#define IS_OPENING     (term == 1 && !JOBS)
#define MAY_BE_CUT     (!IS_LAST && !(IS_OPENING && !TURNS && begun == 1))

inline choose_coordinator() {
    if :: lead = 0 :: RIVALS && term > 1 -> lead = RIVALS fi;
    if
    :: C.job -> printf("coordinator %d goes on\n", lead + 1)
    :: printf("coordinator %d starts\n", lead + 1);
        d_step { new_ledger(); restarted = BIT(N); C.job = (JOBS -> term : 1) }
        if
        :: skip
        :: JOBS && jobs ->
            select (choice : 1 .. term - 1);
            C.job = choice * HAS(jobs, choice); choice = 0
        fi
    fi
}

/* An agent of another job is sent away, and comes back as if it had restarted. */
inline choose_agents() {
    for (a : 0 .. N - 1) {
        if
        :: !IS_OPENING && ARE_ENOUGH(COUNT(present) + N - 1 - a)
        :: !A.job || A.job == C.job ->
            present = present | BIT(a);
            if :: skip :: d_step { IS_DECIDED -> hear_verdict() } fi
        :: d_step {
            A.ballot ->
            printf("agent %d restarts\n", a + 1);
            restart(); present = present | BIT(a); restarted = restarted | BIT(a)
        }
        :: d_step {
            F.job && losses < LOSSES ->
            printf("agent %d loses its folder\n", a + 1);
            empty_folder(); restart(); present = present | BIT(a); losses++
        }
        fi
    }
}

/* Record.store_proposal and Ledger.adopt_proposal */
inline propose() {
    printf("coordinator proposes average %d\n", choice);
    for (a : 0 .. N - 1) {
        if
        :: !IS_LAST || !HAS(present, a)
        :: d_step {
            HAS(present, a) ->
            printf("agent %d stores the proposal\n", a + 1);
            chosen = chosen | BIT(a); A.job = C.job; A.proposal = choice; A.proposal_term = term;
            A.floor = (FLOOR_IN_PROPOSAL -> NEWER(A.floor, C.floor, C.job) : A.floor);
            if :: FOLDERS && PROPOSAL_ON_DISK -> write() :: else fi
        }
        fi
    }
    if
    :: !IS_LAST || !ARE_ENOUGH(COUNT(chosen))
    :: d_step { ARE_ENOUGH(COUNT(chosen)) -> commit(choice) }
    fi
}

/* Forming._open. If fewer than K agents enter, the other members' welcomes were lost. */
inline open_epoch() {
    d_step {
        printf("coordinator opens epoch %d of job %d\n", term, C.job);
        C.opened = term; C.job_ballot = C.ballot; jobs = jobs | BIT(C.job)
    }
    for (a : 0 .. N - 1) {
        if
        :: !HAS(present, a) ||
            !IS_OPENING && (!IS_LAST || COUNT(members) + COUNT(present >> (a + 1)) >= K)
        :: d_step { HAS(present, a) -> enter(); members = members | BIT(a) }
            if
            :: COVERS_JOB || !IS_OPENING
            :: d_step { !COVERS_JOB && !IS_LAST -> write() }
            fi
        fi
    }
    members = (COUNT(members) >= K -> members : 0)
}

inline gather() {
    term++; members = 0;
    choose_coordinator();
    if
    :: !C.job || IS_LAST && !committed -> term = TERMS
    :: else ->
        choose_agents(); skip;
        d_step {
            has_lost_power = has_lost_power ||
                POWER_CUT && restarted == (BIT(N) | ALL) && (turns || yielded_version);
            promise(); learn(); make_sure(); in_doubt(); a = 0
        }
        if
        :: choice -> propose()
        :: !choice && COUNT(present) >= K -> open_epoch()
        :: else
        fi
    fi
}

/* A sync or a named turn, from `go` to its verdict. */
inline run_average() {
    if
    :: TURNS -> select (choice : C.newest + 1 .. TURNS); skip
    :: !TURNS -> choice = 0
    :: !TURNS && committed -> choice = 1
    fi;
    d_step {
        begun++;
        averages[begun].job = C.job; averages[begun].ballot = C.ballot;
        averages[begun].number = C.number; averages[begun].turn = (TURNS -> choice : 0);
        for (a : 0 .. N - 1) {
            if
            :: HAS(members, a) ->
                hear_verdict(); A.average = begun;
                if :: JOB_ON_DISK && !COVERS_JOB -> write() :: else fi
            :: else
            fi
        }
        if :: !TURNS -> choose_state() :: else fi;
        chosen = 0
    }
    for (a : 0 .. N - 1) {
        if
        :: !HAS(members, a) || !MAY_ACCEPT || MAY_BE_CUT
        :: HAS(members, a) && MAY_ACCEPT ->
            if :: choice = 0 :: FOLDERS && MAY_BE_CUT -> choice = 1 fi;
            d_step { finish(choice); chosen = chosen | (A.stage == FINISHED -> BIT(a) : 0) }
        fi
    }
    if
    :: chosen != members || MAY_BE_CUT -> members = 0
    :: d_step { chosen == members -> commit(begun); C.floor = (TURNS -> 0 : begun) }
    fi
}

/* ---- Saving states ---- */

#define KEY(x)  (agents[x].epoch + 8 * agents[x].kept + 64 * agents[x].stage + \
    256 * agents[x].ballot + 2048 * folders[x].kept + 16384 * agents[x].proposal + \
    131072 * folders[x].job + 1048576 * agents[x].number + 67108864 * folders[x].turn)
#define SWAP(of, field)  top = of[a].field; of[a].field = of[a - 1].field; of[a - 1].field = top

/* The agents are alike, so they are renamed into one order. */
inline sort_agents() {
    for (i : 2 .. N) {
        for (a : 1 .. N - 1) {
            if
            :: KEY(a) > KEY(a - 1) ->
                printf("agent %d and agent %d trade names\n", a, a + 1);
                SWAP(agents, ballot); SWAP(agents, job); SWAP(agents, founded); SWAP(agents, epoch);
                SWAP(agents, number); SWAP(agents, newest); SWAP(agents, average);
                SWAP(agents, stage); SWAP(agents, proposal); SWAP(agents, proposal_term);
                SWAP(agents, kept); SWAP(agents, floor); SWAP(agents, opened);
                SWAP(agents, is_after_gap);
                SWAP(folders, ballot); SWAP(folders, job); SWAP(folders, job_ballot);
                SWAP(folders, number); SWAP(folders, turn); SWAP(folders, kept);
                SWAP(folders, floor);
                members = members ^ (HAS(members, a) != HAS(members, a - 1) -> 3 << (a - 1) : 0)
            :: else
            fi
        }
    }
}

/* All that have come to the end are one state. */
inline forget_all() {
    for (a : 0 .. N - 1) { empty_folder(); restart() }
    for (lead : 0 .. RIVALS) { new_ledger() }
    for (i : 1 .. TERMS) { ballots[i] = 0 }
    for (i : 1 .. AVERAGES) {
        averages[i].job = 0; averages[i].ballot = 0; averages[i].number = 0; averages[i].turn = 0;
        averages[i].version = 0; averages[i].state = 0; averages[i].parent = 0
    }
    begun = 0; committed = 0; jobs = 0; losses = 0; lead = 0; members = 0;
    yielded_version = 0; yielded_state = 0; turns = 0; has_lost_power = 0
}

/* The last average is kept for the last term. */
#define MAY_BEGIN  (members && begun + !IS_LAST < AVERAGES && (!TURNS || C.newest < TURNS))

active proctype ring() {
end:
    do
    :: atomic {
        !IS_LAST ->
        if
        :: gather(); choice = IS_LAST
        :: MAY_BEGIN -> choice = 1
        fi;
        d_step { find_holder() }
        if
        :: choice && MAY_BEGIN -> run_average()
        :: else
        fi;
        d_step {
            if :: IS_LAST -> forget_all() :: else -> sort_agents() fi;
            a = 0; present = 0; restarted = 0; chosen = 0; choice = 0
        }
    }
    od
}
