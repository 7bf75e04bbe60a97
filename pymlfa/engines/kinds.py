"""The engines, in the order in which a table is offered to them."""

from pymlfa.data.dataset import Dataset
from pymlfa.engines.base import Engine
from pymlfa.engines.gaussian.build import GaussianEngine
from pymlfa.engines.general.build import DynamicEngine, GeneralEngine
from pymlfa.engines.gibbs.build import GibbsEngine
from pymlfa.engines.gllamm.build import GllammEngine, VaryingGllammEngine
from pymlfa.spec.table import Table

ENGINES: tuple[Engine, ...] = (
    GibbsEngine(),
    GaussianEngine(),
    GllammEngine(),
    VaryingGllammEngine(),
    DynamicEngine(),
    GeneralEngine(),
)

KINDS = {engine.kind: engine for engine in ENGINES}
"""The engines by the name under which a fit records them."""


def choose_engine(table: Table, data: Dataset, factory: str | None) -> Engine:
    """Return the first engine that is open to this factory and supports its table."""
    return next(x for x in ENGINES if x.factory in (None, factory) and x.supports(table, data))


def conditional_engine(table: Table, data: Dataset) -> Engine:
    """Return the first engine whose likelihood for this table is given the cluster effects."""
    general = (x for x in ENGINES if x.factory is None and not x.integrates_clusters)
    return next(engine for engine in general if engine.supports(table, data))
