"""The constructions: each sizes and chains stages, in a file that cites its paper."""

from jlsketch.methods.base import Method
from jlsketch.methods.dense import Achlioptas, Gaussian, Signs
from jlsketch.methods.dks import Dks
from jlsketch.methods.fast import Fast
from jlsketch.methods.hashing import Hashing
from jlsketch.methods.identity import NoReduction
from jlsketch.methods.kmn import Kmn
from jlsketch.methods.kmn_sampled import KmnFast, KmnSampler
from jlsketch.methods.sparse import Sparse
from jlsketch.methods.srht import Srht
from jlsketch.methods.wolff import Wolff, WolffL1

METHODS: dict[str, type[Method]] = {
    "sparse": Sparse,
    "hashing": Hashing,
    "dks": Dks,
    "fast": Fast,
    "srht": Srht,
    "wolff": Wolff,
    "wolff_l1": WolffL1,
    "kmn": Kmn,
    "kmn_sampler": KmnSampler,
    "kmn_fast": KmnFast,
    "signs": Signs,
    "achlioptas": Achlioptas,
    "gaussian": Gaussian,
    "identity": NoReduction,
}
