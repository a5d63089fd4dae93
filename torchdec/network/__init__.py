"""The placement of agents on processes, and all that passes between them.

`Network` joins four rooms, of which each imports only the earlier ones: `transport`, `collectives`,
`exchange` and `elastic`. The package imports `topology`, and no other package uses its transport.
"""

from .network import Network
from .summaries import Cause, Summary
from .transport.process_group import is_alone
