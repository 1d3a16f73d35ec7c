"""Act in the middle of a fit, as another job might."""

import logging
from contextlib import contextmanager


@contextmanager
def before_second_pass(action):
    def watch(record):
        if record.getMessage().endswith("(pass 2)"):
            action()
        return False

    log = logging.getLogger("hits_spark")
    level = log.level
    log.setLevel(logging.INFO)
    log.addFilter(watch)
    try:
        yield
    finally:
        log.removeFilter(watch)
        log.setLevel(level)
