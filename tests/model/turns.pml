/* Named turns, for Spin. See docs/design.md. The network is that of ring.pml, with no timers.
 *
 * A program may call any turn at any time, and its call may end at any time. That covers gaps,
 * clocks that are ahead or behind, hard timeouts and repeats. So any agent may have been heard to
 * call any turn, or to pass it. The coordinator may therefore make any quorum the members, which
 * covers every grace, say `go` for any turn above its newest, and give any caller notice.
 *
 * The agents are alike, so only agent 1 has its calls and their answers written out. Each of the
 * others makes its call in the step that sends it. All agents stop when an epoch closes: whatever
 * one that has not heard of that does later, it could have done just before.
 *
 * Recovery is simpler than in ring.pml. The quorum is a majority and promises in one step, so terms
 * rise by one, and an epoch is named by its term. One coordinator lives at a time, and no agent
 * restarts. There is no sync.
 */

#ifndef K
#define K 2             /* --min-agents: 2 or 3 */
#endif
#ifndef TURNS
#define TURNS 2         /* the turns that may be called, from 1; at most 3 */
#endif
#ifndef AVERAGES
#define AVERAGES 2      /* at most 3 */
#endif
#ifndef TERMS
#define TERMS 2         /* how often agents are gathered, each time maybe by a new coordinator */
#endif
#ifndef FAULTS
#define FAULTS 0        /* which averages may fail, as when shapes differ, as bits */
#endif
#ifndef WITHOUT
#define WITHOUT 0       /* which of the rules below to take out, as bits */
#endif
#ifndef CHECK
#define CHECK 63        /* which of the properties below to check, as bits */
#endif
#ifndef SEEK
#define SEEK 0          /* which of the cases below to fail at */
#endif

/* A chunk names its turn, and is of no use to an agent that has sent another. */
#define TURN_IN_CHUNKS     (!(WITHOUT & 1))
/* An agent sends no turn at or below the newest that it knows to be committed. */
#define ABOVE_NEWEST       (!(WITHOUT & 2))
/* Notice is given only once every member is in the epoch. */
#define ENTERED_FIRST      (!(WITHOUT & 4))
/* A member that has sent an input for this epoch and number ignores a notice. */
#define UNSENT_FIRST       (!(WITHOUT & 8))
/* An agent keeps `sent` when it enters another epoch at the same number. */
#define KEPT_SENT          (!(WITHOUT & 16))
/* A commit counts the call that was sent in its epoch, and not the one that was sent last. */
#define CALL_OF_EPOCH      (!(WITHOUT & 32))
/* What was sent stays unknown if the coordinator no longer knows who decided that number. */
#define UNKNOWN_FATES      (!(WITHOUT & 64))
/* A new coordinator proposes the verdict that is in doubt. */
#define RECOVERY           (!(WITHOUT & 128))

#define ONE_VERDICT(holds)   assert(!(CHECK & 1) || (holds))
#define COUNTS_ONCE(holds)   assert(!(CHECK & 2) || (holds))
#define ONE_TURN(holds)      assert(!(CHECK & 4) || (holds))
#define TURNS_RISE(holds)    assert(!(CHECK & 8) || (holds))
#define NOT_COUNTED(holds)   assert(!(CHECK & 16) || (holds))
#define COUNTED(holds)       assert(!(CHECK & 32) || (holds))

/* Not properties. A failure shows that the model reaches the case. */
#define CASE(which, is_so)   assert(SEEK != (which) || !(is_so))
#define EAGER_GAP        1  /* a turn is committed after a gap, and with no `go` */
#define AHEAD            2  /* agent 1 sends a later turn with no `go`; the others commit theirs */
#define REPEAT_RESULT    3  /* a repeat gets the result of the call that was counted */
#define OTHER_INPUT      4  /* a repeat with another input gets AlreadyCountedError */
#define RESULT_GONE      5  /* counted=True, from an epoch that agent 1 had left */
#define CLOSED_BY_NOTICE 6  /* counted=False from a notice, for a turn that agent 1 had sent */
#define MISSED_VERDICT   7  /* an agent works out a verdict that it missed, from a later failure */

#define N             3
#define ALL           7
#define QUORUM        2
#define MAX(x, y)     ((x) > (y) -> (x) : (y))
#define BIT(i)        (1 << (i))
#define HAS(set, i)   (((set) >> (i)) & 1)
#define COUNT(set)    (HAS(set, 0) + HAS(set, 1) + HAS(set, 2))
#define WHO(P)        (P(0) + 2 * P(1) + 4 * P(2))

/* A call is a turn and one of two inputs. 0 is no call. */
#define CALL(turn, input)  (2 * (turn) + (input))
#define TURN(call)         ((call) / 2)

/* A verdict has its epoch, and the newest committed turn. 0 is no verdict. */
#define VERDICT(e, failed, turn)  (8 * (e) + 4 * (failed) + (turn))
#define EPOCH_OF(v)               ((v) / 8)
#define FAILED(v)                 ((v) / 4 % 2)
#define TURN_OF(v)                ((v) % 4)

typedef Agent {
    /* The promises in agent/core/record.py */
    byte proposal;
    unsigned proposal_term : 3, proposal_number : 2;
    /* agent/core/average.py and named.py; numbers count from 0 here */
    unsigned epoch : 3, number : 2, newest : 2;
    bit has_result, has_fault;
    /* TurnRecord.sent: the epochs in which it has sent an input that may yet be committed */
    byte sent;
    byte history[AVERAGES];
}

typedef Coordinator {
    /* coordinator/core/ledger.py and barrier.py; `epoch` is set while RUNNING */
    unsigned opened_epoch : 3, epoch : 3, number : 2, newest : 2;
    bit has_fault;
    byte proposal;
    byte history[AVERAGES];
}

typedef Average {
    /* The call whose chunks each member has sent, and the turn of the coordinator's `go`. */
    byte call[N];
    unsigned go : 2;
    /* Only the properties read this: agent 1 has been told that its call here did not count. */
    bit is_denied;
}

typedef Epoch {
    unsigned members : 3, first_number : 2;
    Average average[AVERAGES];
}

Agent agents[N];
Coordinator C;
Epoch epochs[TERMS + 1];
byte term;

/* Agent 1's waiting call, and the rest of agent/core/record.py. A fate is a set of turns. */
byte waiting, counted_call, fate_true, fate_unknown;
bit kept_result;
/* The turns for which agent 1 has ever sent an input. */
byte sent_turns;

/* Only the properties read these. `committed` has agent 1's call in each turn. */
byte outcome[AVERAGES], newest_committed, committed[TURNS + 1];

hidden byte i, j, e, newest, verdict, open_turns;

#define A           agents[a]
#define OWN         epochs[A.epoch].average[A.number]
#define SENT_IN(e)  epochs[e].average[A.number].call[a]
#define MEMBERS     epochs[C.epoch].members

/* ---- What agent 1 tells its caller ---- */

/* TurnRecord.is_open. The answer is left in `open_turns`. */
inline find_open_turns() {
    open_turns = 0;
    for (e : 1 .. TERMS) {
        open_turns = open_turns | (HAS(A.sent, e) -> BIT(TURN(SENT_IN(e))) : 0)
    }
}

/* Nothing that it has sent for this turn may count. What a repeat sends later may. */
inline deny() {
    NOT_COUNTED(!committed[TURN(waiting)]);
    for (e : 1 .. TERMS) {
        for (j : 0 .. AVERAGES - 1) {
            epochs[e].average[j].is_denied = epochs[e].average[j].is_denied ||
                !outcome[j] && TURN(epochs[e].average[j].call[0]) == TURN(waiting)
        }
    }
    waiting = 0
}

/* NamedCalls._fail and TurnRecord.is_counted */
inline miss() {
    find_open_turns();
    if
    :: HAS(fate_true, TURN(waiting)) ->
        printf("agent 1 is told counted=True\n");
        CASE(RESULT_GONE, waiting == counted_call);
        COUNTED(committed[TURN(waiting)]); waiting = 0
    :: !HAS(fate_true, TURN(waiting)) && HAS(fate_unknown | open_turns, TURN(waiting)) ->
        printf("agent 1 is told counted=None\n");
        waiting = 0
    :: else ->
        printf("agent 1 is told counted=False\n");
        deny()
    fi
}

/* NamedCalls._end_if_past and named._answer */
inline end_if_past() {
    find_open_turns();
    if
    :: a > 0 || !waiting
    :: a == 0 && waiting && waiting == counted_call && kept_result ->
        printf("agent 1 gets its result\n");
        COUNTED(committed[TURN(waiting)] == waiting); waiting = 0
    :: a == 0 && TURN(waiting) == TURN(counted_call) && waiting != counted_call ->
        printf("agent 1 gets AlreadyCountedError\n");
        CASE(OTHER_INPUT, true);
        COUNTED(committed[TURN(waiting)] && committed[TURN(waiting)] != waiting); waiting = 0
    :: else ->
        if
        :: TURN(waiting) <= A.newest && HAS(fate_true | ~open_turns, TURN(waiting)) -> miss()
        :: else
        fi
    fi
}

/* ---- The agent ---- */

inline begin_average(which) {
    A.number = which; A.has_result = 0; A.has_fault = 0
}

/* The part of NamedCalls.settle that concerns the call which was sent in that epoch. */
inline settle_call() {
    j = EPOCH_OF(verdict);
    for (e : 1 .. TERMS) { j = (!CALL_OF_EPOCH && HAS(A.sent, e) -> e : j) }
    if
    :: !FAILED(verdict) ->
        counted_call = SENT_IN(j); fate_true = fate_true | BIT(TURN(counted_call));
        kept_result = EPOCH_OF(verdict) == A.epoch && A.has_result
    :: FAILED(verdict) && SENT_IN(j) == waiting ->
        printf("agent 1 raises the fault\n");
        deny()
    :: else
    fi
}

/* NamedCalls._resolve: the average in hand is decided, with `verdict` if that is still known. */
inline resolve() {
    /* Calls._verdict_in: only an epoch's last verdict is kept, and an earlier one worked out. */
    j = (verdict && A.number + 1 < AVERAGES -> C.history[(A.number + 1) % AVERAGES] : 0);
    if
    :: j && EPOCH_OF(j) == EPOCH_OF(verdict) ->
        CASE(MISSED_VERDICT, HAS(A.sent, EPOCH_OF(j)));
        verdict = VERDICT(EPOCH_OF(j), A.has_fault, TURN_OF(j))
    :: else
    fi;
    if
    :: verdict && (EPOCH_OF(verdict) == A.epoch || HAS(A.sent, EPOCH_OF(verdict))) ->
        ONE_VERDICT(FAILED(verdict) == FAILED(outcome[A.number]));
        if
        :: a == 0 && HAS(A.sent, EPOCH_OF(verdict)) -> settle_call()
        :: else
        fi;
        A.history[A.number] = verdict; begin_average(A.number + 1)
    :: !verdict && a == 0 ->
        find_open_turns(); fate_unknown = fate_unknown | open_turns * UNKNOWN_FATES
    :: else
    fi;
    A.sent = 0; A.newest = MAX(A.newest, TURN_OF(verdict))
}

/* NamedCalls._go_for. The coordinator's `go` and its arrival at the first agent are one step. */
#define IS_EAGER     (epochs[A.epoch].members == ALL && A.number > epochs[A.epoch].first_number)
#define IS_INSIDE    (C.epoch && C.epoch == A.epoch && A.number < AVERAGES)
#define IS_MEMBER    (IS_INSIDE && C.number == A.number)
#define MAY_GO(t)    (OWN.go == (t) || !OWN.go && IS_MEMBER && (t) > C.newest)
#define IS_WORKING   (IS_INSIDE && !A.has_fault && !A.has_result)

#define HAS_CHUNKS(x)   (OWN.call[x] && \
    (TURN(OWN.call[x]) == TURN(OWN.call[a]) || !TURN_IN_CHUNKS))
#define IS_IN_EPOCH(x)  (agents[x].epoch == C.epoch)
#define IS_ENTERED      (WHO(IS_IN_EPOCH) == MEMBERS)

active [N] proctype agent() {
    byte a = _pid, turn, input;
end:
    do
    /* Agent 1 calls any turn. The inputs are alike, so the first that it sends for a turn is 1. */
    :: atomic {
        a == 0 && !waiting ->
        select (turn : 1 .. TURNS); select (input : 1 .. 1 + HAS(sent_turns, turn));
        d_step {
            printf("agent 1 calls turn %d with input %d\n", turn, input);
            waiting = CALL(turn, input - 1); turn = 0; input = 0;
            CASE(REPEAT_RESULT, waiting == counted_call && kept_result);
            if
            :: ABOVE_NEWEST -> end_if_past()
            :: else
            fi
        }
    }

    /* Its call times out or is cancelled, or it gets notice from an epoch that it is not in. */
    :: d_step {
        a == 0 && waiting ->
        printf("agent 1 stops waiting\n");
        miss()
    }

    /* NamedCalls._take_notice and Turns._fail_hopeless */
    :: d_step {
        a == 0 && waiting && IS_MEMBER && (IS_ENTERED || !ENTERED_FIRST) &&
            (!OWN.call[a] && !A.has_fault || !UNSENT_FIRST) ->
        printf("agent 1 takes notice\n");
        find_open_turns(); CASE(CLOSED_BY_NOTICE, HAS(open_turns, TURN(waiting)));
        A.sent = 0; miss()
    }

    /* It sends an input: one for each epoch and number. */
    :: atomic {
        IS_WORKING && !OWN.call[a] ->
        select (turn : 1 .. TURNS);
        d_step {
            if
            :: (a > 0 || turn == TURN(waiting)) && (turn > A.newest || !ABOVE_NEWEST) &&
                    (IS_EAGER || MAY_GO(turn)) ->
                printf("agent %d sends turn %d\n", a + 1, turn);
                OWN.call[a] = (a == 0 -> waiting : CALL(turn, 0));
                OWN.go = (IS_EAGER -> 0 : turn); A.sent = A.sent | BIT(A.epoch);
                sent_turns = sent_turns | (a == 0 -> BIT(turn) : 0)
            :: else
            fi;
            turn = 0
        }
    }

    /* It finishes, if its call still waits or has been repeated. */
    :: d_step {
        IS_WORKING && (a > 0 || OWN.call[a] == waiting) &&
            WHO(HAS_CHUNKS) == epochs[A.epoch].members ->
        printf("agent %d finishes\n", a + 1);
        A.has_result = 1
    }

    /* It hears of a fault, and stands at the last barrier with that. */
    :: d_step {
        IS_MEMBER && C.has_fault && !A.has_fault ->
        printf("agent %d stands at the fault\n", a + 1);
        A.has_fault = 1
    }

    /* It hears who decided the average in hand. */
    :: d_step {
        A.epoch && A.number < C.number ->
        printf("agent %d hears the verdict\n", a + 1);
        verdict = C.history[A.number]; resolve(); end_if_past()
    }

    /* The same, where that verdict has dropped out of the history, which has a limit. */
    :: d_step {
        a == 0 && A.sent && A.number < C.number && A.epoch != C.epoch ->
        printf("agent 1 hears that its verdict is forgotten\n");
        verdict = 0; resolve(); end_if_past()
    }

    /* It promises the term if it has not yet, and stores the proposal. */
    :: d_step {
        C.proposal && A.proposal_term != term ->
        printf("agent %d stores the proposal\n", a + 1);
        A.proposal = C.proposal; A.proposal_term = term; A.proposal_number = C.number
    }

    /* NamedCalls.enter */
    :: d_step {
        HAS(MEMBERS, a) && A.epoch != C.epoch ->
        printf("agent %d enters epoch %d\n", a + 1, C.epoch);
        if
        :: A.epoch && A.number < C.number -> verdict = C.history[A.number]; resolve()
        :: else
        fi;
        for (i : 0 .. AVERAGES - 1) { A.history[i] = C.history[i] }
        A.epoch = C.epoch; A.newest = MAX(A.newest, C.newest);
        A.proposal = 0; A.proposal_term = 0; A.proposal_number = 0; A.sent = A.sent * KEPT_SENT;
        begin_average(C.number); end_if_past()
    }
    od
}

/* ---- The coordinator ---- */

#define GIVEN         epochs[EPOCH_OF(verdict)].average[C.number]
#define IS_IN_TURN(x) (TURN(GIVEN.call[x]) == TURN_OF(verdict))
#define FIRST_TRY     epochs[1].average[C.number]

inline check_commit() {
    CASE(EAGER_GAP, !GIVEN.go && TURN_OF(verdict) > newest_committed + 1);
    CASE(AHEAD, !GIVEN.call[0] && C.number && TURN(FIRST_TRY.call[0]) > TURN_OF(verdict) &&
        epochs[1].members == ALL);
    ONE_TURN(WHO(IS_IN_TURN) == epochs[EPOCH_OF(verdict)].members);
    TURNS_RISE(TURN_OF(verdict) > newest_committed);
    NOT_COUNTED(!GIVEN.is_denied);
    COUNTS_ONCE(!committed[TURN(GIVEN.call[0])]);
    newest_committed = TURN_OF(verdict); committed[TURN(GIVEN.call[0])] = GIVEN.call[0]
}

inline give_verdict() {
    printf("coordinator decides average %d: epoch %d, failed %d, turn %d\n",
        C.number + 1, EPOCH_OF(verdict), FAILED(verdict), TURN_OF(verdict));
    ONE_VERDICT(!outcome[C.number] || outcome[C.number] == verdict);
    if
    :: !outcome[C.number] && !FAILED(verdict) -> check_commit()
    :: else
    fi;
    for (e : 1 .. TERMS) { epochs[e].average[C.number].is_denied = 0 }
    outcome[C.number] = verdict; C.history[C.number] = verdict; C.number++;
    C.newest = MAX(C.newest, TURN_OF(verdict)); C.has_fault = 0; C.proposal = 0
}

#define IS_OPEN         (C.epoch && C.number < AVERAGES)
#define IN_HAND         epochs[C.epoch].average[C.number]
#define HAS_STOPPED(x)  (IS_IN_EPOCH(x) && agents[x].number == C.number && \
    (agents[x].has_result || agents[x].has_fault))

/* This only saves states. If nobody stands at the last barrier of an epoch that closes, it can
 * never decide that average, and nothing will read what agents 2 and 3 sent for it. */
inline drop_unread() {
    if
    :: IS_OPEN && !WHO(HAS_STOPPED) ->
        IN_HAND.go = 0;
        for (i : 1 .. N - 1) {
            agents[i].sent = agents[i].sent & ~(IN_HAND.call[i] -> BIT(C.epoch) : 0);
            IN_HAND.call[i] = 0
        }
    :: else
    fi
}

/* Ledger.begin_term and Ledger.learn */
inline prepare() {
    term++; C.epoch = 0; C.proposal = 0; C.has_fault = 0;
    for (i : 0 .. N - 1) {
        if
        :: HAS(present, i) ->
            printf("agent %d promises term %d\n", i + 1, term);
            C.number = MAX(C.number, MAX(agents[i].number, agents[i].proposal_number));
            for (j : 0 .. AVERAGES - 1) {
                C.history[j] = MAX(C.history[j], agents[i].history[j]);
                C.newest = MAX(C.newest, TURN_OF(C.history[j]))
            }
        :: else
        fi
    }
}

/* The verdict for which agent x stands. A failure keeps the newest turn. */
#define STANDS_FOR(x)  VERDICT(agents[x].epoch, agents[x].has_fault, (agents[x].has_fault \
    -> C.newest : TURN(epochs[agents[x].epoch].average[C.number].call[x])))
#define SURVIVES(x)    (agents[x].epoch == agents[i].epoch)
#define IS_ALIKE(x)    (agents[x].number == C.number && agents[x].has_fault == agents[i].has_fault \
    && (agents[x].has_fault || agents[x].has_result))

/* Ledger.in_doubt. The answer is left in `verdict`. */
inline in_doubt() {
    newest = C.opened_epoch; verdict = 0;
    for (i : 0 .. N - 1) {
        if
        :: HAS(present, i) && agents[i].proposal_number == C.number &&
                agents[i].proposal_term > newest ->
            newest = agents[i].proposal_term; verdict = agents[i].proposal
        :: else
        fi;
        if
        :: HAS(present, i) && agents[i].number == C.number && agents[i].epoch > newest &&
                C.number < AVERAGES ->
            newest = agents[i].epoch;
            verdict = ((present & WHO(SURVIVES) & ~WHO(IS_ALIKE)) -> 0 : STANDS_FOR(i));
            verdict = (FAILED(verdict) && COUNT(members) < K -> 0 : verdict)
        :: else
        fi
    }
}

#define HAS_STORED(x)  (agents[x].proposal_term == term)
#define HAS_SENT(x)    (IN_HAND.call[x] > 0)
#define IS_FINAL(x)    (IS_IN_EPOCH(x) && agents[x].number == C.number && \
    (C.has_fault -> agents[x].has_fault : agents[x].has_result))

active proctype coordinator() {
    byte members, present;
    bit is_new;
end:
    do
    /* Forming.agree, by this coordinator or a new one. Turns.members picks any quorum, and the
     * ledger also reads the report of an agent that is present but left out. */
    :: atomic {
        term < TERMS ->
        /* At first agents 2 and 3 are alike, so one of them stands for both. */
        if :: members = ALL :: members = 3 :: members = 6 :: term -> members = 5 fi;
        if :: present = members :: term && members != ALL -> present = ALL fi;
        if :: is_new = 0 :: term -> is_new = 1 fi;
        d_step {
            drop_unread();
            if
            :: is_new ->
                printf("coordinator restarts\n");
                C.opened_epoch = 0; C.number = 0; C.newest = 0;
                for (i : 0 .. AVERAGES - 1) { C.history[i] = 0 }
            :: else
            fi;
            prepare(); in_doubt(); C.proposal = verdict * RECOVERY;
            if
            :: C.proposal ->
                printf("coordinator proposes a verdict of epoch %d\n", EPOCH_OF(verdict))
            :: !C.proposal && COUNT(members) >= K && C.number < AVERAGES ->
                printf("coordinator opens epoch %d\n", term);
                C.epoch = term; C.opened_epoch = term;
                MEMBERS = members; epochs[term].first_number = C.number
            :: else
            fi;
            members = 0; present = 0; is_new = 0
        }
    }

    /* A quorum has stored the proposal, which so becomes the verdict. */
    :: d_step {
        C.proposal && COUNT(WHO(HAS_STORED)) >= QUORUM ->
        verdict = C.proposal; give_verdict()
    }

    /* Barrier.fail: a member that has sent its input finds a fault, and all are in the epoch. */
    :: d_step {
        IS_OPEN && HAS(FAULTS, C.number) && !C.has_fault && WHO(HAS_SENT) && IS_ENTERED ->
        printf("coordinator tells of a fault\n");
        C.has_fault = 1
    }

    /* Barrier.verdict: every member stands at the last barrier. The first gives the turn. */
    :: d_step {
        IS_OPEN && WHO(IS_FINAL) == MEMBERS ->
        i = !HAS(MEMBERS, 0); verdict = STANDS_FOR(i); give_verdict()
    }
    od
}
