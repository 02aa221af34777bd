"""How a ring computes an average, with no messages, faults or clock. Private.

Follow agent 2, whose input is 0.75:

1. The input becomes an **estimate**: a row of **lanes** that holds each number times its weight,
   and then the weight. One number is exact by default, so its lanes are the integers 3 and 4.
2. `schedules` picks a **plan**, which gives the agent a partner in each round. The plans are in
   `ring` (the paper's), `sliced` and `grid`. `plan` says what they have in common.
3. The plan gives the agent its **seats**, which hold its estimate. In each round they offer bytes
   for the partner, and absorb the partner's bytes.
4. To absorb is to combine two estimates. `rule` has the paper's formula, and `arithmetic` applies
   it to floats or exact integers. `scalar` does the same more quickly for one number.
5. After the last round the estimate covers all inputs. The mean is its number over its weight.

Any plan works with any arithmetic. `narrow` has those of float32, bfloat16 and int8, and `masks`
has those that hide a private input. `pieces` serves the plans that send part of an estimate.
"""
