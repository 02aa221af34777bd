"""From a caller's value to the lanes that a ring averages, and back again. Private.

Follow `agent.average({"t": 0.75})`:

1. `contribution.contribution_of` makes a `Contribution`: a checked copy of the input. `limits` says
   what a call may ask for.
2. `forms` walks through mappings and lists, down to the **leaves**: each number or array. Here
   there is one, at the path ['t']. `leaves` reads its numbers and notes its type, and `labels`
   sorts a labelled array into an order that all agents share.
3. `starts` lays the numbers of all leaves in one row, with the weight: the first estimate.
4. The paths and shapes go into a **spec**. Partners compare its digest, so values that do not fit
   together fail with a mismatch.
5. `Contribution.begin` hands the estimate to a plan of `algorithm`, and the rounds are run.
6. `Contribution.finish` divides by the total weight, and rebuilds the caller's form: {"t": 0.5}.
   `figures` sums up a result that is too large to report to the coordinator.

A lone float is a `_OneNumber`, which skips steps 2 and 3, and does its own division at the end.
`gathering` has the contribution to a median or gather, and `narrowing` and `layout` have that to
a narrow precision. A large one uses the caller's own arrays, by `borrowing`. `destination` checks
and fills a call's `out=`. `states` and `state_kinds` are apart from all this: they turn the state
of a `sync` into bytes and back.
"""
