import re
from pathlib import Path


def test_the_translated_call_finds_its_change_both_ways():
    page = (Path(__file__).parents[2] / "docs" / "from-r.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert len(names["scanZ"]) == len(names["data"]) - names["N0"]
    [alarm] = names["alarms"]
    assert alarm.index == names["crossings"][0]
    assert alarm.change_index == 100
