/* Joining, commit, cancellation and recovery, for the Spin model checker. See docs/design.md.
 *
 * Every message says where its sender stands. So the network is one rule: at any moment a process
 * may hear the other side's state, hear it again, or never hear it. A late message is the same as
 * a slow receiver. There are no timers: a coordinator may go on with any set of agents at any
 * time, which covers every timeout, and an agent that takes no step is asleep or cut off.
 *
 * Three things are simpler than in the code:
 * - An agent sends its input as it enters an average, and may finish once all members have sent.
 * - A quorum promises a term in one step. A promise by fewer only stops them, as sleep does.
 * - Each program repeats its step until that step has been counted.
 * There is one job, and a restarted agent's calls have nothing to do with those before.
 */

#ifndef N
#define N 3             /* agents: 3 or 4 */
#endif
#ifndef K
#define K 2             /* --min-agents */
#endif
#ifndef AVERAGES
#define AVERAGES 2
#endif
#ifndef LIVES
#define LIVES 3         /* coordinator processes, one after another */
#endif
#ifndef TERMS
#define TERMS 4         /* how often, in all, a coordinator gathers agents; at most 7 */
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
#ifndef RELEASED
#define RELEASED 0      /* 1: the rules of version 0.1 */
#endif
#ifndef CHECK
#define CHECK 7         /* which of the properties below to check, as bits */
#endif

#define ONE_OUTCOME(holds)   assert(!(CHECK & 1) || (holds))
#define COUNTS_ONCE(holds)   assert(!(CHECK & 2) || (holds))
#define OWNER_LEARNS(holds)  assert(!(CHECK & 4) || (holds))
/* Not a property: its failure shows that the last coordinator can commit the last average. */
#define NEVER_DONE(holds)    assert(!(CHECK & 8) || (holds))

#define MIN(x, y)     ((x) < (y) -> (x) : (y))
#define MAX(x, y)     ((x) > (y) -> (x) : (y))
#define BIT(i)        (1 << (i))
#define HAS(set, i)   (((set) >> (i)) & 1)
#define COUNT(set)    (HAS(set, 0) + HAS(set, 1) + HAS(set, 2) + HAS(set, 3))
#define WHO(P)        (P(0) + 2 * P(1) + 4 * P(2) + 8 * (N > 3 && P(N - 1)))
#define QUORUM        MIN(K, N / 2 + 1)

/* A verdict is an epoch, counted from 1, and whether the average failed. 0 is no verdict. */
#define VERDICT(e, failed)  (2 * (e) + (failed))
#define EPOCH_OF(v)         ((v) / 2)
#define FAILED(v)           ((v) % 2)

typedef Agent {
    /* agent/promises.py; `follows` is a coordinator's life, from 1 */
    unsigned follows : 3, highest : 3, proposal : 4, proposal_term : 3, proposal_number : 2;
    /* agent/standing.py; numbers count from 0 here */
    unsigned epoch : 3, number : 2;
    bit working, has_result, has_fault;
    byte history[AVERAGES];
    /* agent/calls.py: which input the call has, and the epochs that it was sent in */
    unsigned step : 3, sent_in : 8;
    bit withdrawn, gave_up;
}

typedef Coordinator {
    /* coordinator/ledger.py; `proposal` is set while PROPOSING */
    unsigned term : 3, opened_term : 3, number : 2, proposal : 4;
    /* coordinator/barrier.py; `epoch` is set while RUNNING, and `arrived` is a set of agents */
    unsigned epoch : 3, arrived : 4;
    bit has_fault;
    byte history[AVERAGES];
}

typedef Average {
    byte sent, input[N];
}

typedef Epoch {
    byte term, members;
    Average average[AVERAGES];
}

Agent agents[N];
Coordinator coordinators[LIVES + 1];
Epoch epochs[TERMS + 1];
byte life = 1, terms, cancels, restarts;

/* Only the properties read these. */
byte outcome[AVERAGES];
byte counted[N];

hidden byte i, j, newest, verdict;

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
    /* In 0.1 a cancelled call commits unseen, so its step is repeated. */
    :: verdict && !FAILED(verdict) && !(RELEASED && A.withdrawn) -> A.step++
    :: else -> OWNER_LEARNS(!HAS(counted[a], A.step))
    fi;
    A.sent_in = 0; A.withdrawn = 0; A.gave_up = 0
}

inline forget_proposal() {
    A.proposal = 0; A.proposal_term = 0; A.proposal_number = 0
}

/* Standing.settle */
#define SETTLES(v) ((v) && (RELEASED \
    -> (EPOCH_OF(v) == A.epoch && (A.has_result || A.has_fault)) \
    : (EPOCH_OF(v) == A.epoch || HAS(A.sent_in, EPOCH_OF(v)))))
#define HAS_PROMISED  (RELEASED || A.highest == ITS.term)
#define IS_MEMBER     (A.working && ITS.epoch == A.epoch && ITS.number == A.number)
#define NEWS          coordinators[life].history[A.number]

active [N] proctype agent() {
    byte a = _pid;
end:
    do
    /* It stores a proposal. */
    :: d_step {
        ITS.proposal && HAS_PROMISED && A.proposal_term != ITS.term ->
        A.proposal = ITS.proposal; A.proposal_term = ITS.term; A.proposal_number = ITS.number
    }

    /* It is welcomed to an epoch, and first accounts for what it has missed. */
    :: d_step {
        HAS(epochs[ITS.epoch].members, a) && A.epoch != ITS.epoch && HAS_PROMISED ->
        if
        :: A.epoch && ITS.number > A.number ->
            OWNER_LEARNS(RELEASED || RESTARTS || ITS.history[A.number]);
            verdict = ITS.history[A.number];
            /* The code keeps only an epoch's last verdict, and works out an earlier one. */
            if
            :: !RELEASED && A.number + 1 < AVERAGES &&
                    EPOCH_OF(ITS.history[A.number + 1]) == A.epoch ->
                verdict = VERDICT(A.epoch, A.has_fault);
                ONE_OUTCOME(verdict == outcome[A.number])
            :: else -> verdict = (SETTLES(verdict) -> verdict : 0)
            fi;
            end_turn()
        :: else
        fi;
        for (i : 0 .. AVERAGES - 1) { A.history[i] = ITS.history[i] }
        A.epoch = ITS.epoch; A.highest = ITS.term; A.working = 1;
        forget_proposal(); begin_average(ITS.number)
    }

    /* It finishes, and stands at the last barrier with a result. */
    :: d_step {
        A.working && A.number < AVERAGES && !A.withdrawn && !A.has_fault && !A.has_result &&
            OWN.sent == epochs[A.epoch].members ->
        A.has_result = 1; ITS.arrived = ITS.arrived | BIT(a) * (IS_MEMBER && !ITS.has_fault)
    }

    /* Its call is cancelled, or times out. Agents are alike, so the first few stand for all. */
    :: d_step {
        cancels < CANCELS && a < CANCELS && A.epoch && A.number < AVERAGES && !A.withdrawn ->
        cancels++; A.withdrawn = 1
    }

    /* It hears of a fault, and stands at the last barrier with that. */
    :: d_step {
        IS_MEMBER && ITS.has_fault && !A.has_fault ->
        A.has_fault = 1; ITS.arrived = ITS.arrived | BIT(a)
    }

    /* It hears that the fault is confirmed, and raises it without waiting for the verdict. */
    :: d_step {
        !RELEASED && IS_MEMBER && A.has_fault && !A.gave_up &&
            COUNT(ITS.arrived) >= MIN(COUNT(epochs[A.epoch].members), N - QUORUM + 1) ->
        ONE_OUTCOME(!HAS(counted[a], A.step));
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
        end_turn(); begin_average(A.number + 1)
    }

    /* It is killed, and a new process takes its id. */
    :: d_step {
        restarts < RESTARTS && a < CANCELS + RESTARTS && A.epoch ->
        restarts++; A.follows = 0; A.highest = 0; A.epoch = 0; A.working = 0;
        A.step++; A.sent_in = 0; A.withdrawn = 0; A.gave_up = 0;
        for (i : 0 .. AVERAGES - 1) { A.history[i] = 0 }
        forget_proposal(); begin_average(0)
    }
    od
}

/* ---- The coordinator ---- */

inline clear_barrier() {
    C.has_fault = 0; C.arrived = 0
}

inline give(given) {
    ONE_OUTCOME(!outcome[C.number] || outcome[C.number] == given);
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

/* Ledger.begin_term and Ledger.learn. In 0.1 only an agent that changes coordinator stops. */
inline prepare(present) {
    for (i : 0 .. N - 1) { C.term = MAX(C.term, HAS(present, i) * agents[i].highest) }
    C.term++; C.epoch = 0; C.proposal = 0; clear_barrier();
    for (i : 0 .. N - 1) {
        if
        :: HAS(present, i) ->
            agents[i].working = RELEASED && agents[i].working && agents[i].follows == c;
            agents[i].follows = c; agents[i].highest = (RELEASED -> agents[i].highest : C.term);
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
inline in_doubt(present) {
    newest = C.opened_term; verdict = 0;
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
            verdict = (FAILED(verdict) && COUNT(present) < K -> 0 : verdict)
        :: else
        fi
    }
}

#define HAS_PAST(x)  (agents[x].epoch > 0)

/* It goes on with these agents: proposes the verdict that is in doubt, or opens an epoch. */
inline gather(present) {
    d_step {
        ALIVE(c) && terms < TERMS && present < BIT(N) &&
            (COUNT(present) >= K || (!RELEASED && COUNT(present & WHO(HAS_PAST)) >= QUORUM)) ->
        terms++; prepare(present); in_doubt(present);
        if
        :: verdict && RELEASED -> give(verdict)
        :: else -> C.proposal = verdict
        fi;
        if
        :: !C.proposal && COUNT(present) >= K && C.number < AVERAGES ->
            C.epoch = terms; C.opened_term = C.term;
            epochs[C.epoch].term = C.term; epochs[C.epoch].members = present
        :: else
        fi
    }
}

#define HAS_STORED(x)     (agents[x].proposal_term == C.term)
#define IS_IN_EPOCH(x)    (agents[x].epoch == C.epoch)
#define HAS_WITHDRAWN(x)  (IS_IN_EPOCH(x) && agents[x].number == C.number && agents[x].withdrawn \
    && !(RELEASED && agents[x].has_result))
#define IS_OPEN           (C.epoch && C.number < AVERAGES)

active [LIVES] proctype coordinator() {
    byte c = _pid - N + 1;
end:
    do
    :: gather(1) :: gather(2) :: gather(3) :: gather(4) :: gather(5) :: gather(6) :: gather(7)
#if N > 3
    :: gather(8) :: gather(9) :: gather(10) :: gather(11)
    :: gather(12) :: gather(13) :: gather(14) :: gather(15)
#endif

    /* A quorum has stored the proposal, which so becomes the verdict. */
    :: d_step { C.proposal && COUNT(WHO(HAS_STORED)) >= QUORUM -> give(C.proposal); C.proposal = 0 }

    /* Barrier.fail: a member has withdrawn or its time is up, and all are in the epoch. */
    :: d_step {
        IS_OPEN && !C.has_fault && WHO(HAS_WITHDRAWN) && WHO(IS_IN_EPOCH) == MEMBERS ->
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
            C.term = 0; C.opened_term = 0; C.epoch = 0; C.number = 0; C.proposal = 0;
            clear_barrier();
            for (i : 0 .. AVERAGES - 1) { C.history[i] = 0 }
            for (i : 0 .. N - 1) { agents[i].follows = 0 }
        :: else
        fi
    }
    od
}
