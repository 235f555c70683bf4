"""Which pages are one incident: those that are close in time and share their movers.

Pages are taken in order of detection, each as it looked when it was raised. So the result is a function of
the set of pages, and never waits for a later one.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from gstream_kernels.changes.change import MOST_DRIVERS
from gstream_operators.alarms.alarm import StoredAlarm
from gstream_operators.alarms.movers import movers
from gstream_operators.hashing import stable_hash
from gstream_operators.options.durations import HOUR

LONGEST_REACHES = 8
"""An incident takes no change that began later than this, or in a large fleet it might never end."""
_MORNING = 3 * HOUR
_UNKNOWN_DAY = "daily cycle, if it has one, is not yet known"

# Topics that name no feature.
_CYCLE = "cycle"  # A drift in a stream that has yet to learn its day: most likely the day itself.
_BROAD = "broad"  # More features moved than an alarm lists, so which of them it lists is partly chance.


class Page(NamedTuple):
    """All that grouping knows of a page. Times are on the run's clock."""

    id: str
    detected: int
    changed: int
    reach: int
    """How far off in time another page still counts as close."""
    topics: list[str]
    """Its movers, the leading one first."""

    @classmethod
    def of(cls, alarm: StoredAlarm, detected: int, changed: int, spacing: int, *, dated: bool) -> "Page":
        """`spacing` lies between the stream's observations."""
        verb = "silent" if alarm.kind == "silence" else "moved"
        topics = [f"{verb} {driver['name']}" for driver in movers(alarm)] or [verb]
        if len(topics) >= MOST_DRIVERS:
            topics.append(_BROAD)
        reach = reach_of(spacing, dated=dated)
        if alarm.kind == "drift" and _UNKNOWN_DAY in alarm.remark:
            topics, reach = [_CYCLE, *topics], max(reach, _MORNING)
        return cls(alarm.id, detected, changed, reach, topics)

    @property
    def leeway(self) -> int:
        """About its change. The longer a change took to find, the less sure is its time."""
        return self.reach + (self.detected - self.changed) // 3


def reach_of(spacing: int, *, dated: bool) -> int:
    """12 observations, but at most an hour or else 3; and where they come fast, up to 30."""
    if not dated:
        return 12 * spacing
    return max(3 * spacing, min(12 * spacing, HOUR), min(30 * spacing, HOUR // 2))


class _Group:
    def __init__(self, first: Page, rank: int) -> None:
        self.first, self.rank = first, rank
        self.pages, self.counts = [first], Counter(first.topics)
        self.earliest = self.latest = first.changed
        self.reach, self.until = first.reach, first.detected + first.reach

    def absorb(self, other: "_Group") -> None:
        self.pages += other.pages
        self.counts.update(other.counts)
        self.earliest, self.latest = min(self.earliest, other.earliest), max(self.latest, other.latest)
        self.reach, self.until = max(self.reach, other.reach), max(self.until, other.until)
        other.pages = []

    def takes(self, page: Page) -> bool:
        if not self.pages or page.changed > self.first.detected + LONGEST_REACHES * self.reach:
            return False
        began_with_it = self.earliest - page.leeway <= page.changed <= self.latest + page.leeway
        if not (began_with_it or page.detected <= self.until):
            return False
        return self.often_has(page.topics[0]) or any(map(self.mostly_has, page.topics))

    def mostly_has(self, topic: str) -> bool:
        return 2 * self.counts[topic] >= len(self.pages)

    def often_has(self, topic: str) -> bool:
        count = self.counts[topic]
        return topic == self.first.topics[0] or (10 if count >= 3 else 4) * count >= len(self.pages)

    def likeness(self, page: Page) -> float:
        return sum(self.counts[topic] for topic in page.topics) / len(self.pages)


def incidents_of(pages: Iterable[Page]) -> dict[str, str]:
    """Each page's incident, by the page's id. Leaving whole incidents out changes none of the others."""
    groups: list[_Group] = []
    by_topic: defaultdict[str, set[_Group]] = defaultdict(set)
    for page in sorted(pages, key=lambda page: (page.detected, -len(page.topics), page.id)):
        sharing = {group for topic in page.topics if topic != _BROAD for group in by_topic[topic]}
        near = sorted((group for group in sharing if group.takes(page)), key=lambda group: group.rank)
        home, topics = _Group(page, len(groups)), list(page.topics)
        if near:
            best = max(near, key=lambda group: (group.likeness(page), len(group.pages)))
            best.absorb(home)
            # The first pages of one fault may each name another of its movers. Later ones show the link.
            home, *same = [group for group in near if group is best or _are_one(best, group, page)]
            for group in same:
                topics += group.counts
                home.absorb(group)
        else:
            groups.append(home)
        for topic in topics:
            by_topic[topic].add(home)
    return {page.id: _name(group.first) for group in groups for page in group.pages}


def _are_one(joined: _Group, other: _Group, page: Page) -> bool:
    return any(
        other.mostly_has(topic) and joined.counts[topic] > 1 and joined.often_has(topic)
        for topic in page.topics
    )


def _name(first: Page) -> str:
    """Without the key, so that it stays if another key's page of the same moment comes in later."""
    return f"i{stable_hash(str(first.detected), first.topics[0]):016x}"[:13]
