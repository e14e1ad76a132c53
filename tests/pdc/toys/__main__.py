"""``pdc``, with one more entry in each table."""

from pdc.analyses.table import ANALYSES
from pdc.cli import app
from pdc.connectors.table import CONNECTORS
from tests.pdc.toys.journal import Journal
from tests.pdc.toys.tally import TALLY

CONNECTORS.append(Journal())
ANALYSES.append(TALLY)
app()
