/* Joining, commit, cancellation, recovery and resizing, for Spin. See docs/design.md.
 *
 * Every message says where its sender stands. So the network is one rule: at any moment a process
 * may hear the other side's state, hear it again, or never hear it. A late message is the same as
 * a slow receiver. There are no timers: a coordinator may go on with any set of agents at any
 * time, which covers every timeout, and an agent that takes no step is asleep or cut off.
 *
 * Three things are simpler than in the code:
 * - An agent sends its input as it enters an average, and may finish once all members have sent.
 * - A quorum promises a term in one step, which the code ensures by hearing each once more. A
 *   promise by fewer only stops them, as sleep does.
 * - Each program repeats its step until that step has been counted.
 * There is one job, and a restarted agent's calls have nothing to do with those before. A
 * coordinator that cannot be sure of the job does nothing: in the code it would end the job.
 */

#ifndef N
#define N 3             /* agents: 3 to 5 */
#endif
#ifndef K
#define K 2             /* --min-agents */
#endif
#ifndef SIZE1           /* --size and --min-agents of the first coordinator, */
#define SIZE1 N
#define K1 K
#endif
#ifndef SIZE2           /* of the second, */
#define SIZE2 SIZE1
#define K2 K1
#endif
#ifndef SIZE3           /* and of all later ones */
#define SIZE3 SIZE2
#define K3 K2
#endif
#ifndef AVERAGES
#define AVERAGES 2
#endif
#ifndef LIVES
#define LIVES 3         /* coordinator processes, one after another */
#endif
#ifndef TERMS
#define TERMS 4         /* how often, in all, a coordinator gathers agents; at most 4 */
#endif
#ifndef CANCELS
#define CANCELS 1       /* calls that are cancelled, or time out */
#endif
#ifndef RESTARTS
#define RESTARTS 0      /* agents that are killed, and forget everything */
#endif
#ifndef OVERLAP
#define OVERLAP 0       /* 1: an earlier coordinator may go on beside its successor */
#endif
#ifndef WITHOUT
#define WITHOUT 0       /* which of the rules below to take out, as bits */
#endif
#ifndef CHECK
#define CHECK 15        /* which of the properties below to check, as bits */
#endif

/* The job's voters must agree, and not only the coordinator's own. */
#define JOB_VOTERS          (!(WITHOUT & 1))
/* A welcome carries the earlier voters too. They are dropped only once its epoch has a verdict. */
#define EARLIER_VOTERS      (!(WITHOUT & 2))
/* A fault is told only once every member is in the epoch. */
#define WAIT_FOR_MEMBERS    (!(WITHOUT & 4))
/* An agent that has restarted counts toward no quorum until it is welcomed. */
#define BLANK_VOTES_NOT     (!(WITHOUT & 8))
/* A quorum has an agent of every possible epoch, even if --min-agents is a minority. */
#define FLEXIBLE_QUORUM     (!(WITHOUT & 16))
/* A leader that meets a later ballot must take the job over again. */
#define BALLOTS             (!(WITHOUT & 32))
/* A leader that may have rivals welcomes a new process only once witnesses have vouched. */
#define VOUCHING            (!(WITHOUT & 64))

#define ONE_OUTCOME(holds)   assert(!(CHECK & 1) || (holds))
#define COUNTS_ONCE(holds)   assert(!(CHECK & 2) || (holds))
#define OWNER_LEARNS(holds)  assert(!(CHECK & 4) || (holds))
#define MEMBER_LEARNS(holds) assert(!(CHECK & 8) || (holds))
/* Not properties. Their failures show that the last coordinator can commit the last average, and
 * that an epoch can open without a quorum of the first voters. */
#define NEVER_DONE(holds)    assert(!(CHECK & 16) || (holds))
#define NEVER_CUT(holds)     assert(!(CHECK & 32) || (holds))

#define MIN(x, y)     ((x) < (y) -> (x) : (y))
#define MAX(x, y)     ((x) > (y) -> (x) : (y))
#define BIT(i)        (1 << (i))
#define HAS(set, i)   (((set) >> (i)) & 1)
#define COUNT(set)    (HAS(set, 0) + HAS(set, 1) + HAS(set, 2) + HAS(set, 3) + HAS(set, 4))
#define WHO(P)        (P(0) + 2 * P(1) + 4 * P(2) + 8 * (N > 3 && P(3 % N)) \
    + 16 * (N > 4 && P(4 % N)))

/* coordinator/core/jobs.py. The voters of life c are agents 1 to SIZE(c), with QUORUM(c). */
#define SIZE(c)       ((c) == 1 -> SIZE1 : ((c) == 2 -> SIZE2 : SIZE3))
#define NEEDED(c)     ((c) == 1 -> K1 : ((c) == 2 -> K2 : K3))
#define QUORUM(c)     (FLEXIBLE_QUORUM -> MAX(SIZE(c) - NEEDED(c) + 1, SIZE(c) / 2 + 1) : NEEDED(c))
#define WITNESSES(c)  (FLEXIBLE_QUORUM -> SIZE(c) - QUORUM(c) + 1 : NEEDED(c))
#define BALLOT(term)  ((term) / 4)
#define IS_RESIZED    (SIZE1 != SIZE2 || SIZE2 != SIZE3)

/* A list of voters is a set with a bit for each entry, and equal voters share a bit. Of its order
 * only the last entry matters, which is that of the coordinator that opened the epoch. */
#define ARE_EQUAL(c, d)  (SIZE(c) == SIZE(d) && QUORUM(c) == QUORUM(d))
#define ENTRY(c)         (ARE_EQUAL(c, 1) -> 1 : (ARE_EQUAL(c, 2) -> 2 : 4))
#define REACHES(set, list, c, LEAST) \
    (!HAS(list, c - 1) || COUNT((set) & (BIT(SIZE(c)) - 1)) >= LEAST(c))
#define IS_ENOUGH(set, list, LEAST) \
    (REACHES(set, list, 1, LEAST) && REACHES(set, list, 2, LEAST) && REACHES(set, list, 3, LEAST))

/* A verdict is an epoch, counted from 1, and whether the average failed. 0 is no verdict. */
#define VERDICT(e, failed)  (2 * (e) + (failed))
#define EPOCH_OF(v)         ((v) / 2)
#define FAILED(v)           ((v) % 2)

typedef Agent {
    /* The promises in agent/core/record.py; `follows` is a coordinator's life, from 1 */
    unsigned follows : 3, highest : 5, proposal : 4, proposal_term : 5, proposal_number : 2;
    bit remembers;
    /* agent/core/record.py and average.py; numbers count from 0 here */
    unsigned epoch : 3, number : 2;
    bit working, has_result, has_fault;
    byte history[AVERAGES];
    /* agent/core/counted.py: which input the call has, and the epochs that it was sent in */
    unsigned step : 3, sent_in : 8;
    bit withdrawn, gave_up;
}

typedef Coordinator {
    /* coordinator/core/ledger.py; `proposal` is set while PROPOSING */
    unsigned term : 5, opened_epoch : 3, number : 2, proposal : 4;
    /* coordinator/core/jobs.py: the job's list, as it last found it */
    unsigned voters : 3;
    /* coordinator/core/witnesses.py: the blank agents since whose start witnesses have been heard */
    unsigned vouched : 5;
    /* coordinator/core/barrier.py; `epoch` is set while RUNNING; `arrived` is a set of agents */
    unsigned epoch : 3, arrived : 5;
    bit has_fault;
    byte history[AVERAGES];
}

typedef Average {
    byte sent, input[N];
    /* Only the properties read this: a caller has been told that its input here did not count. */
    bit is_denied;
}

typedef Epoch {
    unsigned term : 5, members : 5, voters : 3, last_voters : 3;
    Average average[AVERAGES];
}

Agent agents[N];
Coordinator coordinators[LIVES + 1];
Epoch epochs[TERMS + 1];
byte life = 1, terms, cancels, restarts;

/* Only the properties read these. */
byte outcome[AVERAGES];
byte counted[N];

hidden byte i, j, newest, verdict, job_voters, has_verdict, top, is_leading, is_sure;

#define A          agents[a]
#define C          coordinators[c]
#define ITS        coordinators[A.follows]
#define OWN        epochs[A.epoch].average[A.number]
#define MEMBERS    epochs[C.epoch].members
#define ALIVE(c)   ((c) == life || (OVERLAP && (c) < life))

/* ---- The agent ---- */

inline begin_average(which) {
    A.number = which; A.has_result = 0; A.has_fault = 0;
    if
    :: A.working && A.number < AVERAGES && !A.withdrawn ->
        OWN.sent = OWN.sent | BIT(a); OWN.input[a] = A.step; A.sent_in = A.sent_in | BIT(A.epoch)
    :: else
    fi
}

/* The turn ends with `verdict`, or with none if the ring went on without this call. */
inline end_turn() {
    if
    :: verdict && !FAILED(verdict) -> A.step++
    :: else -> OWNER_LEARNS(!HAS(counted[a], A.step))
    fi;
    A.sent_in = 0; A.withdrawn = 0; A.gave_up = 0
}

inline forget_proposal() {
    A.proposal = 0; A.proposal_term = 0; A.proposal_number = 0
}

/* CountedCalls.settle */
#define SETTLES(v)    ((v) && (EPOCH_OF(v) == A.epoch || HAS(A.sent_in, EPOCH_OF(v))))
#define HAS_PROMISED  (A.highest == ITS.term)
#define IS_MEMBER     (A.working && ITS.epoch == A.epoch && ITS.number == A.number)
#define NEWS          coordinators[life].history[A.number]

active [N] proctype agent() {
    byte a = _pid;
end:
    do
    /* It stores a proposal. */
    :: d_step {
        ITS.proposal && HAS_PROMISED && A.proposal_term != ITS.term ->
        A.proposal = ITS.proposal; A.proposal_term = ITS.term; A.proposal_number = ITS.number;
        printf("agent %d stores the proposal\n", a + 1)
    }

    /* It is welcomed to an epoch, and first accounts for what it has missed. */
    :: d_step {
        HAS(epochs[ITS.epoch].members, a) && A.epoch != ITS.epoch && HAS_PROMISED ->
        printf("agent %d enters epoch %d\n", a + 1, ITS.epoch);
        if
        :: A.epoch && ITS.number > A.number ->
            OWNER_LEARNS(ITS.history[A.number]);
            verdict = ITS.history[A.number];
            /* The code keeps only an epoch's last verdict, and works out an earlier one. */
            if
            :: A.number + 1 < AVERAGES &&
                    EPOCH_OF(ITS.history[A.number + 1]) == A.epoch ->
                verdict = VERDICT(A.epoch, A.has_fault);
                ONE_OUTCOME(verdict == outcome[A.number])
            :: else -> verdict = (SETTLES(verdict) -> verdict : 0)
            fi;
            end_turn()
        :: else -> verdict = 0
        fi;
        /* A member that lost a turn unawares would bring this step to the others' next one. */
        for (i : A.number .. ITS.number - 1) {
            MEMBER_LEARNS(RESTARTS || verdict == outcome[i] ||
                !HAS(epochs[EPOCH_OF(outcome[i])].members, a))
        }
        for (i : 0 .. AVERAGES - 1) { A.history[i] = ITS.history[i] }
        A.epoch = ITS.epoch; A.highest = ITS.term; A.working = 1; A.remembers = 1;
        forget_proposal(); begin_average(ITS.number)
    }

    /* It finishes, and stands at the last barrier with a result. */
    :: d_step {
        A.working && A.number < AVERAGES && !A.withdrawn && !A.has_fault && !A.has_result &&
            OWN.sent == epochs[A.epoch].members ->
        printf("agent %d finishes\n", a + 1);
        A.has_result = 1; ITS.arrived = ITS.arrived | BIT(a) * (IS_MEMBER && !ITS.has_fault)
    }

    /* Its call is cancelled, or times out. In a ring of one size, the first few stand for all. */
    :: d_step {
        cancels < CANCELS && (a < CANCELS || IS_RESIZED) &&
            A.epoch && A.number < AVERAGES && !A.withdrawn ->
        printf("agent %d cancels its call\n", a + 1);
        cancels++; A.withdrawn = 1
    }

    /* It hears of a fault, and stands at the last barrier with that. */
    :: d_step {
        IS_MEMBER && ITS.has_fault && !A.has_fault ->
        printf("agent %d stands at the fault\n", a + 1);
        A.has_fault = 1; ITS.arrived = ITS.arrived | BIT(a)
    }

    /* It hears that the fault is confirmed, and raises it without waiting for the verdict. */
    :: d_step {
        IS_MEMBER && A.has_fault && !A.gave_up &&
            (ITS.arrived == epochs[A.epoch].members ||
                COUNT(ITS.arrived) > SIZE(A.follows) - QUORUM(A.follows)) ->
        printf("agent %d raises the fault\n", a + 1);
        ONE_OUTCOME(!HAS(counted[a], A.step));
        for (i : 1 .. TERMS) {
            epochs[i].average[A.number].is_denied =
                epochs[i].average[A.number].is_denied || HAS(A.sent_in, i)
        }
        A.gave_up = 1; A.withdrawn = 1; A.sent_in = 0
    }

    /* It hears a verdict: from its coordinator, or from the newest as it turns to that one. */
    :: d_step {
        A.epoch && A.number < AVERAGES && (SETTLES(ITS.history[A.number]) || SETTLES(NEWS)) ->
        if
        :: SETTLES(ITS.history[A.number]) -> verdict = ITS.history[A.number]
        :: else -> verdict = NEWS; A.working = 0
        fi;
        A.history[A.number] = verdict;
        printf("agent %d hears the verdict\n", a + 1);
        end_turn(); begin_average(A.number + 1)
    }

    /* It is killed, and a new process takes its id. */
    :: d_step {
        restarts < RESTARTS && (a < CANCELS + RESTARTS || IS_RESIZED) && A.remembers ->
        printf("agent %d restarts\n", a + 1);
        restarts++; A.follows = 0; A.highest = 0; A.epoch = 0; A.working = 0; A.remembers = 0;
        for (i : 1 .. LIVES) { coordinators[i].vouched = coordinators[i].vouched & ~BIT(a) }
        A.step++; A.sent_in = 0; A.withdrawn = 0; A.gave_up = 0;
        for (i : 0 .. AVERAGES - 1) { A.history[i] = 0 }
        forget_proposal(); begin_average(0)
    }
    od
}

/* ---- The coordinator ---- */

#define IS_FOUNDING   (c == 1 && !C.opened_epoch)
#define REMEMBERS(x)  (agents[x].remembers || !BLANK_VOTES_NOT)
#define IS_LOYAL(x)   (agents[x].remembers && BALLOT(agents[x].highest) <= BALLOT(C.term))
#define BLANKS        ((BIT(SIZE(c)) - 1) & ~WHO(REMEMBERS))

inline clear_barrier() {
    C.has_fault = 0; C.arrived = 0
}

inline give(given) {
    printf("coordinator %d decides average %d: epoch %d, failed %d\n",
        c, C.number + 1, EPOCH_OF(given), FAILED(given));
    ONE_OUTCOME(!outcome[C.number] || outcome[C.number] == given);
    ONE_OUTCOME(FAILED(given) || !epochs[EPOCH_OF(given)].average[C.number].is_denied);
    NEVER_DONE(c < LIVES || C.number < AVERAGES - 1 || FAILED(given));
    for (i : 0 .. N - 1) {
        if
        :: !outcome[C.number] && !FAILED(given) && HAS(epochs[EPOCH_OF(given)].members, i) ->
            j = epochs[EPOCH_OF(given)].average[C.number].input[i];
            COUNTS_ONCE(!HAS(counted[i], j));
            ONE_OUTCOME(!(agents[i].gave_up && agents[i].step == j));
            counted[i] = counted[i] | BIT(j)
        :: else
        fi
    }
    outcome[C.number] = given; C.history[C.number] = given; C.number++; clear_barrier()
}

/* Ledger.begin_term and Ledger.learn. */
inline prepare() {
    C.term = (is_leading -> top + 1 : 4 * (BALLOT(top) + 1));
    C.epoch = 0; C.proposal = 0; clear_barrier();
    for (i : 0 .. N - 1) {
        if
        :: HAS(present, i) ->
            printf("agent %d promises term %d to coordinator %d\n", i + 1, C.term, c);
            agents[i].working = 0; agents[i].follows = c; agents[i].highest = C.term;
            agents[i].remembers = agents[i].remembers || IS_FOUNDING;
            C.number = MAX(C.number, MAX(agents[i].number, agents[i].proposal_number));
            for (j : 0 .. AVERAGES - 1) { C.history[j] = MAX(C.history[j], agents[i].history[j]) }
        :: else
        fi
    }
}

#define SURVIVES(x)  (agents[x].epoch == agents[i].epoch)
#define IS_ALIKE(x)  (agents[x].number == C.number && agents[x].has_fault == agents[i].has_fault \
    && (agents[x].has_fault || agents[x].has_result))

/* Ledger.in_doubt. The answer is left in `verdict`. */
inline in_doubt() {
    newest = epochs[C.opened_epoch].term; verdict = 0;
    for (i : 0 .. N - 1) {
        if
        :: HAS(present, i) && agents[i].proposal_number == C.number &&
                agents[i].proposal_term > newest ->
            newest = agents[i].proposal_term; verdict = agents[i].proposal
        :: else
        fi;
        if
        :: HAS(present, i) && agents[i].number == C.number &&
                epochs[agents[i].epoch].term > newest ->
            newest = epochs[agents[i].epoch].term;
            verdict = VERDICT(agents[i].epoch, agents[i].has_fault);
            verdict = ((present & WHO(SURVIVES) & ~WHO(IS_ALIKE)) -> 0 : verdict);
            verdict = (FAILED(verdict) && COUNT(present) < NEEDED(c) -> 0 : verdict)
        :: else
        fi
    }
}

/* The job's list is left in `job_voters`. It is that of the newest epoch, or only its last entry if
 * that epoch has a verdict. With no epoch it is the one last found, or else 0. */
inline find_voters() {
    newest = C.opened_epoch; job_voters = C.voters; has_verdict = 0;
    for (i : 0 .. N - 1) {
        j = HAS(present, i) * agents[i].epoch;
        newest = (epochs[j].term > epochs[newest].term -> j : newest)
    }
    for (j : 0 .. AVERAGES - 1) {
        has_verdict = has_verdict || EPOCH_OF(C.history[j]) == newest;
        for (i : 0 .. N - 1) {
            has_verdict = has_verdict || HAS(present, i) && EPOCH_OF(agents[i].history[j]) == newest
        }
    }
    if
    :: newest -> job_voters = (has_verdict -> epochs[newest].last_voters : epochs[newest].voters)
    :: else
    fi
}

/* Witnesses.is_sure, for those `present`. The answer is left in `is_sure`. */
inline find_lead() {
    top = C.term;
    for (i : 0 .. N - 1) { top = MAX(top, HAS(present, i) * agents[i].highest) }
    is_leading = C.opened_epoch && (!BALLOTS || BALLOT(epochs[C.opened_epoch].term) == BALLOT(top));
    if
    :: COUNT(present) >= NEEDED(c) && IS_FOUNDING -> is_sure = 1
    :: COUNT(present) >= NEEDED(c) && is_leading ->
        is_sure = !(OVERLAP && VOUCHING && present & BLANKS & ~C.vouched)
    :: else ->
        is_sure = job_voters && IS_ENOUGH(present & WHO(REMEMBERS), job_voters, QUORUM)
    fi
}

/* It goes on with those `present`: proposes the verdict that is in doubt, or opens an epoch. */
inline gather() {
    terms++; C.voters = job_voters; prepare(); in_doubt();
    if
    :: verdict ->
        printf("coordinator %d proposes a verdict of epoch %d\n", c, EPOCH_OF(verdict));
        C.proposal = verdict
    :: else
    fi;
    if
    :: !C.proposal && COUNT(present) >= NEEDED(c) && C.number < AVERAGES ->
        printf("coordinator %d opens epoch %d\n", c, terms);
        NEVER_CUT(IS_ENOUGH(present, ENTRY(1), WITNESSES));
        C.epoch = terms; C.opened_epoch = terms;
        epochs[C.epoch].term = C.term; epochs[C.epoch].members = present;
        epochs[C.epoch].voters = job_voters * EARLIER_VOTERS | ENTRY(c);
        epochs[C.epoch].last_voters = ENTRY(c)
    :: else
    fi
}

#define HAS_STORED(x)     (agents[x].proposal_term == C.term)
#define IS_IN_EPOCH(x)    (agents[x].epoch == C.epoch)
#define HAS_WITHDRAWN(x)  (IS_IN_EPOCH(x) && agents[x].number == C.number && agents[x].withdrawn)
#define IS_OPEN           (C.epoch && C.number < AVERAGES)

active [LIVES] proctype coordinator() {
    byte c = _pid - N + 1, present;
end:
    do
    /* It picks any agents of its ring. It goes on if it is sure of the job, and they are witnesses
     * for every entry of the job's list, and for its own voters. */
    :: atomic {
        ALIVE(c) && terms < TERMS ->
        select (present : 1 .. BIT(SIZE(c)) - 1);
        d_step {
            find_voters();
            job_voters = (job_voters && !JOB_VOTERS -> ENTRY(c) : job_voters);
            find_lead();
            if
            :: is_sure && IS_ENOUGH(present, job_voters | ENTRY(c), WITNESSES) -> gather()
            :: else
            fi;
            present = 0
        }
    }

    /* Witnesses.hear: enough agents that remember the job are heard to be loyal to it. */
    :: d_step {
        OVERLAP && C.opened_epoch && BLANKS & ~C.vouched &&
            IS_ENOUGH(WHO(IS_LOYAL), C.voters | ENTRY(c), WITNESSES) ->
        C.vouched = BLANKS
    }

    /* As many have stored the proposal, which so becomes the verdict. */
    :: d_step {
        C.proposal && IS_ENOUGH(WHO(HAS_STORED), C.voters | ENTRY(c), WITNESSES) ->
        give(C.proposal); C.proposal = 0
    }

    /* Barrier.fail: a member has withdrawn or its time is up, and all are in the epoch. */
    :: d_step {
        IS_OPEN && !C.has_fault && WHO(HAS_WITHDRAWN) &&
            (!WAIT_FOR_MEMBERS || WHO(IS_IN_EPOCH) == MEMBERS) ->
        C.has_fault = 1; C.arrived = 0
    }

    /* Barrier.verdict: every member stands at the last barrier. */
    :: d_step {
        IS_OPEN && C.arrived == MEMBERS ->
        verdict = VERDICT(C.epoch, C.has_fault); give(verdict)
    }

    /* A successor starts. Unless they overlap, this one is dead, and its memory is gone. */
    :: d_step {
        c == life && life < LIVES && C.term ->
        life++;
        if
        :: !OVERLAP ->
            C.term = 0; C.opened_epoch = 0; C.epoch = 0; C.number = 0; C.proposal = 0;
            C.voters = 0; clear_barrier();
            for (i : 0 .. AVERAGES - 1) { C.history[i] = 0 }
            for (i : 0 .. N - 1) { agents[i].follows = 0 }
        :: else
        fi
    }
    od
}
