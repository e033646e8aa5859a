"""From a scene to channels and rates. A gain is the waveguide's part times the air's, with one file for each model."""

from .batch import check_junctions, check_positions, paths, placement_bytes, with_candidates
from .beliefs import Knowledge, believed_drop
from .chance import air_of
from .coverage import gain_ceilings
from .feeds import Antennas, on_waveguide, placed, radiators_at, share_radiated_in_all, siblings_matter
from .gains import Channel, as_users_see, link_gains, link_powers, links_of, mean_link_powers, on_each_subcarrier
from .model import Propagation, free_space_amplitude
from .multipath import Multipath
from .rates import attainable, in_outage, is_usable, meets_target, private_sinr, rate, required_sinr, sinr
from .surroundings import Surroundings
