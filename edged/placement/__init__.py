"""What is warm where. One copy of the logic, run by the daemons, the lab and the tests."""

from edged.placement.demand import Demand
from edged.placement.route import Route
from edged.placement.scheme import Resident, Scheme, Wish
from edged.placement.territory import Territory
from edged.placement.warm_index import Site

__all__ = ["Demand", "Resident", "Route", "Scheme", "Site", "Territory", "Wish"]
