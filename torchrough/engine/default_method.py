"""The method of a solve that names none. Each choice converges wherever heun3 does, so that a probe may choose."""

import torch

from ..derivatives.transforms import holds_anywhere
from ..drivers.law import Law
from ..equation.facts import FieldFacts
from ..schemes.base import Scheme
from ..schemes.methods import METHODS
from ..schemes.nodes_only import NodesOnly


def default_scheme(facts: FieldFacts, law: Law) -> Scheme:
    equation, additive = facts.equation, additive_rough_channels(facts, law)
    if not any(additive):
        return METHODS["area_rk" if law.has_matched_areas else "heun3"]
    if equation.spec.ito or equation.noise_type == "additive" or all(additive):
        return NodesOnly()
    brownian = independent_brownian_channels(law, equation.channels)
    return NodesOnly(equation.y.new_tensor(additive), equation.y.new_tensor(brownian) if any(brownian) else None)


def additive_rough_channels(facts: FieldFacts, law: Law) -> list[bool]:
    """Those with H < 1/2 that enter additively, and are rougher than any that does not."""
    equation, hursts = facts.equation, law.channel_hursts(facts.equation.channels)
    rough = [hurst < 0.5 for hurst in hursts]
    # The rough channels of an Itô equation are additive, or else the solve is refused.
    if equation.noise_type == "additive" or equation.spec.ito or not facts.moves_with_state(rough):
        return rough
    limit, *others = sorted({hurst for hurst in hursts if hurst < 0.5})
    while others and not facts.moves_with_state([hurst == limit for hurst in hursts]):
        limit = others.pop(0)
    return [hurst < limit for hurst in hursts]


def independent_brownian_channels(law: Law, channels: int) -> list[bool]:
    """The Brownian channels, or none if one of them is correlated with a channel of another kind."""
    brownian = [hurst == 0.5 for hurst in law.channel_hursts(channels)]
    if (root := law.mixing) is not None:
        inside = torch.tensor(brownian[: len(root)], device="cpu")
        if holds_anywhere((root[inside] @ root[~inside].T).abs() > 1e-12):
            return [False] * len(brownian)
    return brownian
