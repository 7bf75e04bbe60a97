"""Choose the formulation of a parameter table."""

from pymlfa.data.dataset import Dataset
from pymlfa.spec.table import Table
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.regression.formulation import RegressionFormulation


def formulate(table: Table, data: Dataset) -> Formulation:
    """Return what the table and its data imply. It does not depend on the engine."""
    return (RegressionFormulation if table.regression else Formulation)(table, data)
