"""Monte Carlo localisation in an occupancy grid."""

from estimation_nodes.localization.localizer import Localizer
from estimation_nodes.localization.monte_carlo import Localization
from estimation_nodes.localization.settings import LocalizerSettings

__all__ = ["Localization", "Localizer", "LocalizerSettings"]
