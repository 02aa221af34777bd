"""Carries estimates between partners, in chunks, over links that may lose anything.

The receiver drives: a sender offers the first chunks unasked, and everything more, or again, is
asked for. A slow receiver is therefore never flooded, and a lost chunk costs only itself. An
overdue chunk is first probed for, since sending it twice would make a slow link slower still.

A direct link has a wider window, and carries a run of chunks as one message. Positions mean the
same on both kinds, so an estimate that began on a direct link can be finished through the broker.
"""
