"""Writing alarms: as they open, are refined and close, and while they rest on open buckets."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from operator import attrgetter
from typing import Any

from gstream_operators.alarms.alarm import StoredAlarm
from gstream_operators.alarms.grouping import Page, reach_of
from gstream_operators.alarms.labels import Labeller
from gstream_operators.shards.messages import Finding
from gstream_operators.sinks.dispatcher import Dispatcher
from gstream_operators.store.database import Database
from gstream_operators.store.on_call.bulletins import Bulletins
from gstream_operators.store.on_call.incident_log import IncidentLog
from gstream_operators.store.on_call.mutes import is_muted
from gstream_operators.store.on_call.retention import Retention
from gstream_operators.store.outbox import StoredOutbox
from gstream_operators.store.run_view import ALARM_FIELDS, select_alarms

Found = tuple[StoredAlarm, Finding]

_values_of = attrgetter(*ALARM_FIELDS.split(", "))


class AlarmLog:
    """A page's incident is known only when all of a step's pages are. Its notices wait for that."""

    def __init__(self, database: Database, labeller: Labeller, delivery: Dispatcher) -> None:
        self._database, self._labeller, self._delivery = database, labeller, delivery
        self._outbox = StoredOutbox(database)
        self._incidents, self._bulletins = IncidentLog(database), Bulletins(database, self._outbox)
        self._unannounced: list[tuple[StoredAlarm, bool]] = []  # With whether a sink may first hear of it so.
        self._latest_seen = 0
        timeline = labeller.spec.timeline
        self._retention = Retention(
            database, timeline, labeller.plan.format_time if timeline.has_dates else int
        )

    def settle(self, alarm: StoredAlarm, finding: Finding) -> bool:
        """Store an alarm's latest state. True if the alarm is new. `conclude` must follow."""
        is_new = not self._exists(alarm.id)
        alarm = self._in_context(alarm, finding, provisional=False)
        self._database.execute("DELETE FROM alarm_states WHERE id = ? AND provisional", (alarm.id,))
        self._write(alarm, finding, provisional=False)
        self._unannounced.append((alarm, True))
        self._latest_seen = max(self._latest_seen, finding.change.last_seen_time)
        return is_new

    def close_all(self, stream: int, ending: str) -> None:
        """Close the open alarms of a stream that has expired or failed. `conclude` must follow."""
        # The silence of a whole key is not its stream's to end.
        condition = "stream = ? AND open AND NOT provisional AND NOT (kind = 'silence' AND drivers = '[]')"
        for alarm in list(select_alarms(self._database, "alarm_states", condition, stream)):
            self._unannounced.append((replace(alarm, open=False, ending=ending), False))
        self._database.execute(
            f"UPDATE alarm_states SET open = 0, ending = ? WHERE {condition}", (ending, stream)
        )

    def conclude(self, new: Sequence[Found] = (), until: int | None = None) -> list[Found]:
        """Group the pages and queue the notices, before the transaction ends. Returns `new` as it is stored.

        `until` is the slot that a step has reached.
        """
        touched = self._incidents.regroup()
        unannounced, self._unannounced = self._unannounced, []
        for alarm, may_be_news in unannounced:
            alarm = self._as_stored(alarm)
            sinks = (
                self._delivery.sinks_for(alarm.mode, alarm.page, alarm.key)
                if may_be_news and not alarm.muted
                else ()
            )
            self._outbox.announce(alarm, sinks, self._delivery.by_incident)
            touched |= {alarm.incident} if alarm.incident else set()
        self._bulletins.review(touched)
        if until is not None:
            self._bulletins.tell_growth(cache(lambda: self._time_of(until)))
        new = [(self._as_stored(alarm), finding) for alarm, finding in new]
        self._retention.sweep(until)
        return new

    def replace_provisional(self, found: Sequence[Found], *, announce: bool) -> list[Found]:
        """Store what the open buckets show, in place of what they showed before. Returns the new alarms."""
        latest = {alarm.id: (alarm, finding) for alarm, finding in found}
        new = [pair for alarm_id, pair in latest.items() if not self._exists(alarm_id)]
        earlier = list(select_alarms(self._database, "alarm_states", "provisional"))
        self._database.execute("DELETE FROM alarm_states WHERE provisional")
        self._incidents.withdraw_provisional()
        for alarm, finding in found:
            self._write(self._in_context(alarm, finding, provisional=True), finding, provisional=True)
        if announce:  # Only that they opened. A later run may find that one has not closed after all.
            self._unannounced += [
                (replace(each, open=True, ending=None), True) for each, _ in latest.values()
            ]
        for alarm in earlier:
            if not self._exists(alarm.id):
                self._unannounced.append((replace(alarm, open=False, ending="withdrawn"), False))
        return self.conclude(new)

    def forget_old(self, until: int | None) -> None:
        """Apply `--keep` now, even if no step has been made."""
        self._retention.sweep(until, always=True)

    def _exists(self, alarm_id: str) -> bool:
        return bool(self._database.value("SELECT count(*) FROM alarm_states WHERE id = ?", alarm_id))

    def _in_context(self, alarm: StoredAlarm, finding: Finding, *, provisional: bool) -> StoredAlarm:
        """With what was decided when it was raised or, if that is now, with those decisions made."""
        query = "SELECT 1 FROM alarm_states WHERE id = ? AND provisional <= ?"
        if self._database.value(query, alarm.id, provisional):
            return self._as_stored(alarm)
        change, dated = finding.first or finding.change, self._labeller.spec.timeline.has_dates
        raised = self._labeller.name(finding.as_raised, alarm.key, alarm.mode) if finding.first else alarm
        times, spacing = (change.time, change.change_time), self._spacing(finding)
        if alarm.page:
            self._incidents.add(Page.of(raised, *times, spacing, dated=dated), provisional=provisional)
        return _with(
            self._as_stored(alarm),
            muted=is_muted(self._database, raised, *times, reach_of(spacing, dated=dated)),
            acknowledged=bool(self._database.value("SELECT 1 FROM acks WHERE alarm = ?", alarm.id)),
        )

    def _as_stored(self, alarm: StoredAlarm) -> StoredAlarm:
        """With the fields that the run, and not the stream, gives it."""
        query = (
            "SELECT mode, incident, muted, acknowledged FROM alarm_states WHERE id = ? ORDER BY provisional"
        )
        if not (row := self._database.execute(query, (alarm.id,)).fetchone()):
            return alarm
        return _with(alarm, mode=row[0], incident=row[1], muted=bool(row[2]), acknowledged=bool(row[3]))

    def _spacing(self, finding: Finding) -> int:
        """Between the stream's latest observations. A silence has none to show, but lasted a few gaps."""
        change, bucket = finding.first or finding.change, self._labeller.spec.timeline.bucket
        if (gap := finding.digest.gap) is not None:
            return max(gap, bucket.length if bucket else 1)
        return bucket.length if bucket else max(1, (change.time - change.change_time) // 3)

    def _time_of(self, slot: int) -> int:
        """Without a clock, times are positions in streams, of which a slot says nothing."""
        timeline = self._labeller.spec.timeline
        return self._latest_seen if timeline.clock == "none" else timeline.start(slot)

    def _write(self, alarm: StoredAlarm, finding: Finding, *, provisional: bool) -> None:
        values = [json.dumps(value) if isinstance(value, list) else value for value in _values_of(alarm)]
        self._database.execute(
            f"INSERT OR REPLACE INTO alarm_states (provisional, stream, detected, {ALARM_FIELDS}) "
            f"VALUES (?, ?, ?{', ?' * len(values)})",
            (provisional, finding.stream, finding.change.time, *values),
        )
        self._database.execute(
            "INSERT OR REPLACE INTO evidence VALUES (?, ?, ?, ?)",
            (alarm.id, provisional, self._labeller.columns_as_json(finding), finding.digest.data),
        )


def _with(alarm: StoredAlarm, **values: Any) -> StoredAlarm:
    """Quicker than `replace`, where it is mostly so already."""
    return alarm if values.items() <= vars(alarm).items() else StoredAlarm(**vars(alarm) | values)
