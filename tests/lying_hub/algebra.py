"""Exact elimination. A row maps each unknown to its coefficient, and holds no zeros."""

from fractions import Fraction


def _subtract(row, factor, other):
    for unknown, coefficient in other.items():
        row[unknown] = row.get(unknown, 0) - factor * coefficient
        if not row[unknown]:
            del row[unknown]


def known_sums(rows, is_hidden):
    """A basis of all that follows from `rows` with no hidden unknown in it.

    It is in reduced echelon form, so an unknown is determined just if it has a row to itself.
    """
    basis = {}
    for given in rows:
        row = dict(given)
        for pivot in [unknown for unknown in row if unknown in basis]:
            _subtract(row, row[pivot], basis[pivot])
        if not row:
            continue
        pivot = max(row, key=is_hidden)
        scale = row[pivot] if abs(row[pivot]) == 1 else 1 / Fraction(row[pivot])
        row = {unknown: coefficient * scale for unknown, coefficient in row.items()}
        for other in basis.values():
            if pivot in other:
                _subtract(other, other[pivot], row)
        basis[pivot] = row
    return [row for pivot, row in basis.items() if not is_hidden(pivot)]


def linked(rows):
    """The rows in groups that share no unknown, each as (unknowns, rows)."""
    groups = []
    for row in rows:
        touched = [group for group in groups if not group[0].isdisjoint(row)]
        groups = [group for group in groups if group[0].isdisjoint(row)]
        unknowns = set(row).union(*(group[0] for group in touched))
        groups.append((unknowns, [row, *(other for group in touched for other in group[1])]))
    return groups
