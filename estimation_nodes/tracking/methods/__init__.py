"""The eight methods. They differ only in how they weigh and prune the rows that a step offers."""

from collections.abc import Callable

from estimation_nodes.tracking.methods.base import Method
from estimation_nodes.tracking.methods.bernoulli import Gnn, Jpda, Lmb, NearestNeighbour
from estimation_nodes.tracking.methods.mht import Mht
from estimation_nodes.tracking.methods.unlabelled import Cphd, MultiBernoulli, Phd

BY_NAME: dict[str, Callable[..., Method]] = {
    "nn": NearestNeighbour,
    "gnn": Gnn,
    "jpda": Jpda,
    "mht": Mht,
    "phd": Phd,
    "cphd": Cphd,
    "mb": MultiBernoulli,
    "lmb": Lmb,
}
