"""Warnings and notes keep their codes and data, disclose no small count, and are all in the manual."""

import ast
import json
import pickle
import re
import string
from pathlib import Path

import numpy as np
import pytest

import hetinc
from hetinc import Message
from hetinc.messages import (
    Count,
    message_records,
    on_terminal,
    prefixed,
    restored_messages,
    with_example,
    without_small_counts,
)

ROOT = Path(__file__).parents[1]


def calls_of_message():
    for path in sorted((ROOT / "src/hetinc").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Message":
                yield f"{path.relative_to(ROOT)}:{node.lineno}", node


CALLS = dict(calls_of_message())


def test_every_message_has_a_literal_code_and_template_whose_fields_are_its_data():
    """A user's text inside an f-string would be taken for a template, and a rare message is seldom run."""
    for place, call in CALLS.items():
        assert [type(argument) for argument in call.args] == [ast.Constant, ast.Constant], place
        code, template = (argument.value for argument in call.args)
        assert re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", code), place
        fields = {name for _, name, _, _ in string.Formatter().parse(template) if name is not None}
        assert fields == {keyword.arg for keyword in call.keywords}, place


def test_the_manual_lists_each_code_once_and_no_other():
    listed = re.findall(r"^\| `([a-z0-9-]+)` \|", (ROOT / "docs/messages.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted({call.args[0].value for call in CALLS.values()})


def test_the_data_are_no_more_exact_than_the_sentence():
    message = Message("share", "{share:.0%} of {total:,.1f}", share=3 / 41, total=np.float64(1234.567))
    assert message == "7% of 1,234.6"
    assert message.data == {"share": 0.07, "total": 1234.6}


def test_braces_in_a_datum_are_plain_text():
    assert Message("column", "Column {name!r}.", name="{x}") == "Column '{x}'."


def dropped(rows, households):
    return Message(
        "dropped",
        "In {year}, lost {rows:,} from {homes:,}.",
        year=7,
        rows=Count(rows),
        homes=Count(households),
    )


def test_min_cell_hides_a_small_count_in_both_the_text_and_the_data():
    [hidden] = without_small_counts([prefixed("Survey: ", dropped(1200, 3))], 10)
    assert hidden == "Survey: In 7, lost 1,200 from fewer than 10."
    assert hidden.data == {"year": 7, "rows": 1200, "homes": None}


def test_counts_can_be_hidden_again_after_a_message_is_stored():
    [first] = without_small_counts([dropped(3, 40)], 10)
    document = json.loads(json.dumps(message_records([first])))
    [second] = without_small_counts(restored_messages([str(first)], document), 50)
    assert second == "In 7, lost fewer than 10 from fewer than 50."


def test_min_cell_also_hides_the_counts_in_text_from_an_old_file():
    assert without_small_counts(["Rows dropped: 3."], 10) == ("Rows dropped: fewer than 10.",)


def test_min_cell_hides_a_count_inside_a_quoted_error():
    quoting = Message("failed", "It failed. {reason}", reason="Only 3 households have an age.")
    [hidden] = without_small_counts([quoting], 10)
    assert (hidden, hidden.data) == (
        "It failed. Only fewer than 10 households have an age.",
        {"reason": None},
    )


def test_a_message_reaches_another_process_whole():
    sent = with_example(dropped(3, 2), "id 17")
    received = pickle.loads(pickle.dumps(sent))
    assert (received.code, received.data, on_terminal(received)) == (sent.code, sent.data, on_terminal(sent))


@pytest.fixture(scope="module")
def unfinished_fit():
    return hetinc.bpp.fit(hetinc.read_panel(ROOT / "tests/fixtures/simulated-panel.csv"), max_steps=1)


def test_a_saved_result_keeps_the_codes_and_data_of_its_messages(unfinished_fit, tmp_path):
    loaded = hetinc.load(unfinished_fit.save(tmp_path))
    before, after = ([(m.code, m.data) for m in (*r.warnings, *r.notes)] for r in (unfinished_fit, loaded))
    assert after == before
    assert after[0][0] == "not-converged"


def test_a_printed_warning_ends_with_its_code(unfinished_fit):
    assert "[not-converged]" in str(unfinished_fit)
