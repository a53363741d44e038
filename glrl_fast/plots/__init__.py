"""Maps and charts. Each draws on `ax`, or on a new matplotlib figure, and returns the Axes."""

from glrl_fast.plots.charts import coefficients, gamma_profile, validation
from glrl_fast.plots.maps import attribute_map, flow_difference_map, flow_map, gain_map

__all__ = [
    "attribute_map",
    "coefficients",
    "flow_difference_map",
    "flow_map",
    "gain_map",
    "gamma_profile",
    "validation",
]
