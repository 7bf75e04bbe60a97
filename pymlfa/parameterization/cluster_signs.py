"""Find the random coefficients whose signs a cluster can reverse without changing its likelihood.

Reversing a factor reverses every path and covariance that has the factor at exactly one end. If all
of those are random coefficients, one cluster can reverse its own while the others keep theirs. Such
a set of coefficients is a sign flip. Each row of the parameter table requires that an even number
of its two ends and its random coefficient be reversed, so the flips are the solutions of linear
equations modulo 2. The engines sum each cluster's density over them.
"""

from pymlfa.parameterization.signs import parity_solutions
from pymlfa.spec.table import BlockKey, Table
from pymlfa.structure.scaling import ends


def find_sign_flips(table: Table, block: BlockKey) -> list[list[str]]:
    """Return a basis of the sign flips of one (group, cluster level), as lists of coefficients.

    The first coefficient of each flip is in no other. A coefficient cannot be reversed if it also
    varies over another level, or is itself the cause of a varying path.
    """
    group, level = block
    rows = [table.rows[position] for position in table.blocks[group, 0]]
    causes = {table.rows[k].cause for k in table.varying if table.rows[k].block == block}
    only_here = [row.random for row in rows if row.random and table.random_levels(row) == [level]]
    names = [name for name in dict.fromkeys(only_here) if name not in causes]
    # An equation is a set of bits: first one for each coefficient, then one for each factor.
    bits = {name: 1 << k for k, name in enumerate(table.factors((group, 0)), len(names))}
    conditions = []
    for row in (row for row in rows if not row.absent):
        first, second, third = (bits.get(name, 0) for name in ends(row))
        coefficient = 1 << names.index(row.random) if row.random in names else 0
        conditions.append(first ^ second ^ third ^ coefficient)
    solutions = parity_solutions(conditions, len(names) + len(bits))
    flips = ([names[k] for k in members if k < len(names)] for members in solutions)
    return [flip for flip in flips if flip]
