from . import analyses as analyses
from . import fit as fit
from . import models as models
from .engine.output.store import open as open
from .engine.sweep import sweep as sweep
from .errors import InputError as InputError
from .errors import SweepWarning as SweepWarning
from .fit.prevalence.gamma0 import gamma0 as gamma0
from .fit.prevalence.transmission import gamma_from_prevalence as gamma_from_prevalence
from .io.spec import run as run
from .models.actions import At as At
from .models.actions import When as When
from .models.chains import ChainBinomial as ChainBinomial
from .models.delay_maps import DelayMap as DelayMap
from .models.events import Event as Event
from .models.flows import Birth as Birth
from .models.flows import Flow as Flow
from .models.jumps import JumpProcess as JumpProcess
from .models.maps import Map as Map
from .models.parameters import Parameter as Parameter
from .numerics.functions.special import exp as exp
from .numerics.functions.special import expm1 as expm1
from .numerics.functions.special import log as log
from .numerics.functions.special import log1p as log1p
from .plots import plot as plot
from .status import Status as Status

__version__: str
