import logging
import time

from detector.daemon.monitoring.logs import RateLimit


def test_a_flood_of_one_warning_is_cut_short_and_counted(caplog):
    log = logging.getLogger("flood")
    log.addFilter(RateLimit(interval_seconds=0.5))

    def warn(number):
        log.warning("packet %d is 100%% bad", number)

    for number in range(10):
        warn(number)
    log.warning("another kind")
    time.sleep(0.5)
    warn(10)
    assert caplog.messages[2:] == [
        "packet 2 is 100% bad",
        "another kind",
        "packet 10 is 100% bad (7 like it were not shown)",
    ]
