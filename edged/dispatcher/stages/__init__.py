"""What acts on a call before it is forwarded. To add a stage, subclass `Stage` and list it here."""

from edged.dispatcher.stages.affinity import Affinity
from edged.dispatcher.stages.base import Stage
from edged.dispatcher.stages.hedging import Hedging
from edged.dispatcher.stages.placement import Placement
from edged.dispatcher.stages.relay import Relay

# In the order in which a call meets them. Hedging comes last, because it watches the forwarding.
STAGES: tuple[type[Stage], ...] = (Relay, Placement, Affinity, Hedging)
