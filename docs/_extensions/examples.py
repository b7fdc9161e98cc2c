"""Run the examples of the pages and of the docstrings, and warn of each whose output is not as shown."""

from sphinx.util import logging
from sphinx.util.display import status_iterator

from tests import docstrings, manual

logger = logging.getLogger(__name__)


def run_examples(app, _environment):
    if not app.config.run_examples:
        return
    for check, items, name_of in (
        (manual.differences, manual.pages(), lambda page: page.name),
        (docstrings.failures, docstrings.documented(), lambda entry: entry.name),
    ):
        for item in status_iterator(items, "running examples... ", length=len(items), stringify_func=name_of):
            for fault in check(item):
                logger.warning("%s", fault)


def setup(app):
    app.add_config_value("run_examples", True, "", bool)
    app.connect("env-check-consistency", run_examples)
