"""Choose the formulation of a parameter table."""

from pymlfa.data.dataset import Dataset
from pymlfa.spec.table import Table
from pymlfa.structure.dynamic.formulation import DynamicFormulation
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.system.path_formulation import PathFormulation
from pymlfa.structure.system.regression_formulation import RegressionFormulation


def formulate(table: Table, data: Dataset) -> Formulation:
    """Return what the table and its data imply. It does not depend on the engine."""
    if table.regression:
        return RegressionFormulation(table, data)
    if table.lag_rows:
        return DynamicFormulation(table, data)
    return PathFormulation(table, data) if table.general_features else Formulation(table, data)
