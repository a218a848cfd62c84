"""Starts MiniStack with a faster DynamoDB Query, which gives the same answers, and with one correction.

MiniStack parses a key condition afresh for every row of the partition. DbSync keeps its status rows in one partition
and reads a few at a time, so that parsing was most of its demo. The names below are those of the pinned version.
"""

import functools
import gc
import re
from typing import Any

from ministack.app import main
from ministack.services import dynamodb
from ministack.services.cloudformation import provisioners

RANGE = re.compile(r"#\w+ = :\w+ AND (#\w+) BETWEEN (:\w+) AND (:\w+)")

evaluate = dynamodb._evaluate_condition


@functools.cache
def range_terms(expression: str) -> tuple[str, ...]:
    """The placeholders of the sort key and its two bounds, if the expression asks for a range."""
    found = RANGE.fullmatch(expression)
    return found.groups() if found else ()


def evaluate_if_in_range(
    expression: str,
    row: dict[str, Any],
    values: dict[str, Any],
    names: dict[str, str],
    slot: str = "ConditionExpression",
) -> bool:
    """Passes over a row whose sort key is text outside the range, and leaves every other to MiniStack."""
    if slot == "KeyConditionExpression" and (terms := range_terms(expression)):
        key, low, high = terms
        try:
            if not values[low]["S"] <= row[names[key]]["S"] <= values[high]["S"]:
                return False
        except (KeyError, TypeError):
            pass
    return bool(evaluate(expression, row, values, names, slot))


def update_mapping(physical_id: str, old: dict[str, Any], new: dict[str, Any], stack: str) -> Any:
    """A parameter gives a batch size as text. MiniStack converts it when it creates a mapping, but not in an update."""
    if "BatchSize" in new:
        new = new | {"BatchSize": int(new["BatchSize"])}
    return provisioners._lambda_esm_update(physical_id, old, new, stack)


if __name__ == "__main__":
    dynamodb._evaluate_condition = evaluate_if_in_range
    dynamodb._condition_syntax_error = functools.cache(dynamodb._condition_syntax_error)
    provisioners._RESOURCE_HANDLERS["AWS::Lambda::EventSourceMapping"]["update"] = update_mapping
    # Nearly all that it allocates is freed by counting references, and each collection walks the stored records.
    gc.set_threshold(50_000)
    main()
