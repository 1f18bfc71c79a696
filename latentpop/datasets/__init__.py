"""Public recordings for the tutorials, fetched from their source once and then cached.

None is part of the package. If the environment variable `LATENTPOP_DATA` names a folder, files
are looked for and kept there instead of in the user's cache. A source with a known SHA-256 is
checked against it. In place of its source, the folder of the culture or of the light may hold the
table `spikes.csv.gz` and, for the light, `units.csv` and `trials.csv`.
"""

from latentpop.datasets.culture import cortical_culture
from latentpop.datasets.drug import bicuculline_study
from latentpop.datasets.light import LightDataset, visual_cortex_light
from latentpop.datasets.rat import Dataset, rat_cortex

__all__ = [
    "Dataset",
    "LightDataset",
    "bicuculline_study",
    "cortical_culture",
    "rat_cortex",
    "visual_cortex_light",
]
