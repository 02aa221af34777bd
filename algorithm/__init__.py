"""The rule, the plans and their arithmetic: the paper, with no messages. Private."""
