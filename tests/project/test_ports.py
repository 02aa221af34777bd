"""The ports that the tests give to their servers."""

import itertools

from support.ports import free_ports


def first(count, ports):
    return list(itertools.islice(ports, count))


def test_no_port_is_given_twice_by_one_worker_or_by_two():
    assert len({*first(5000, free_ports(0, 2)), *first(5000, free_ports(1, 2))}) == 10000


def test_none_is_a_port_that_the_kernel_would_choose():
    assert max(first(13000, free_ports(0, 1))) < 32768
