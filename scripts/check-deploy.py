"""Usage: check-deploy.py CONFIG ARCHITECTURE [STACK]

Finds what would make `sam deploy` fail, or do harm, before `make deploy` spends minutes on a build. It runs on SAM's
own Python, and so reads the configuration and finds the credentials just as SAM will.
"""

import codecs
import re
import sys
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import boto3
import click
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from samcli.cli.types import CfnParameterOverridesType
from samcli.lib.config.exceptions import SamConfigFileReadException, SamConfigVersionException
from samcli.lib.config.samconfig import SamConfig
from samcli.yamlhelper import yaml_parse

Parameters = dict[str, str]

INIT = "`shelfstream init PIPELINE`"
TEMPLATE = yaml_parse((Path(__file__).parent.parent / "template.yaml").read_text(encoding="utf-8"))
# The parameters that turn a pipeline on, from a rule of the form `!Or [!Not [!Equals [!Ref SierraUrl, ""]], ...]`.
SWITCHES = [
    is_set["Fn::Not"][0]["Fn::Equals"][0]["Ref"]
    for is_set in TEMPLATE["Rules"]["SomePipelineIsSet"]["Assertions"][0]["Assert"]["Fn::Or"]
]


class Problem(Exception):
    """What is wrong, and what to do about it."""


def read(path: Path) -> tuple[dict[str, Any], Parameters]:
    """Gives the options of `sam deploy`, and the template's parameters among them."""
    if not path.is_file():
        raise Problem(f"there is no {path}. Run `make package`, and then `dist/shelfstream init PIPELINE`")
    if path.read_bytes().startswith(codecs.BOM_UTF8):
        raise Problem(f"{path} starts with a byte-order mark, which SAM cannot read. Run {INIT}, which removes it")
    try:
        options = dict(SamConfig(path.absolute().parent, path.name).get_all(["deploy"], "parameters"))
        return options, CfnParameterOverridesType().convert(options.get("parameter_overrides"), None, None)
    except (SamConfigFileReadException, SamConfigVersionException, click.ClickException, ValueError) as error:
        raise Problem(f"{path} cannot be read: {error.__cause__ or error}") from error


def mistakes(given: Parameters) -> list[str]:
    """What CloudFormation would refuse after the build, and the names that SAM would drop without a word."""
    known = TEMPLATE["Parameters"]

    def mistake(name: str, value: str) -> str | None:
        if name not in known:
            return f"{name} is no parameter" + "".join(f" (is it {one}?)" for one in get_close_matches(name, known, 1))
        rule = known[name]
        if (allowed := [str(one) for one in rule.get("AllowedValues", [])]) and value not in allowed:
            return f"{name} must be one of {', '.join(allowed)}, not {value!r}"
        if (pattern := rule.get("AllowedPattern")) and not re.fullmatch(pattern, value):
            form = rule.get("ConstraintDescription", f"must match {pattern}")
            return f"{name} is {value!r}, and {form}"
        if rule["Type"] == "Number":
            low, high = rule.get("MinValue", 0), rule.get("MaxValue", 2**31)
            if not (value.isdecimal() and low <= int(value) <= high):
                return f"{name} must be a whole number from {low} to {high}, not {value!r}"
        return None

    return [found for name, value in given.items() if (found := mistake(name, value))]


def stale_start(deployed: Parameters, parameters: Parameters) -> str | None:
    """A stage that is being turned on with the start time that it had before, which would repeat all since then."""
    for stage in ["Retriever", "Poster"]:
        run, time = f"Run{stage}", f"{stage}StartTime"
        turned_on = deployed.get(run) == "false" and parameters[run] == "true"
        if turned_on and deployed.get(time) and deployed[time] == parameters[time]:
            return time
    return None


def look_up(options: dict[str, Any], stack: str) -> tuple[Parameters | None, str]:
    """Gives the stack's parameters if it is deployed, and the endpoint that answered."""
    try:
        session = boto3.Session(profile_name=options.get("profile"), region_name=options.get("region"))
        client = session.client("cloudformation", config=Config(connect_timeout=10, retries={"max_attempts": 2}))
        found = client.describe_stacks(StackName=stack)["Stacks"][0]
    except (BotoCoreError, ClientError) as error:
        if isinstance(error, ClientError) and f"{stack} does not exist" in str(error):
            return None, client.meta.endpoint_url
        raise Problem(f"AWS cannot be asked for the stack {stack}. Check your credentials: {error}") from error
    status = found["StackStatus"]
    if status == "ROLLBACK_COMPLETE":
        raise Problem(f"the first attempt at the stack {stack} was rolled back. Delete that stack, and deploy again")
    deployed = {one["ParameterKey"]: one.get("ParameterValue", "") for one in found.get("Parameters", [])}
    return None if status == "REVIEW_IN_PROGRESS" else deployed, client.meta.endpoint_url


def reductions(deployed: Parameters, given: Parameters) -> list[str]:
    """The given values that would turn off a pipeline or a stream, or shorten the streams' retention."""

    def reduces(name: str, value: str) -> bool:
        if name in SWITCHES:
            return not value and bool(deployed.get(name))
        if name.endswith("StreamName"):
            return bool(value) and not deployed.get(name)
        cheap = "1" if name == "StreamRetentionDays" else "false" if name.startswith("Create") else None
        return value == cheap and deployed.get(name) != cheap

    return [f"{name}={value}" for name, value in given.items() if reduces(name, value)]


def check(path: Path, architecture: str, other_stack: str) -> str:
    options, given = read(path)
    if wrong := mistakes(given):
        raise Problem(f"in {path}, {'; '.join(wrong).rstrip('.')}")
    stack = other_stack or options.get("stack_name")
    if not stack:
        raise Problem(f"{path} names no stack. Run {INIT}")
    if not (options.get("resolve_s3") or options.get("s3_bucket")):
        raise Problem(f"{path} has neither resolve_s3 nor s3_bucket. Run {INIT}")
    deployed, endpoint = look_up(options, stack)
    # SAM keeps the deployed value of a parameter that it is not given.
    parameters = (deployed or {}) | given
    if not any(parameters.get(name) for name in SWITCHES):
        raise Problem(f"{path} turns no pipeline on. Run {INIT}")
    if (wanted := parameters.get("Architecture", architecture)) != architecture:
        raise Problem(
            f"the stack's Architecture is {wanted}, and this would build for {architecture}. "
            f"Pass ARCH={wanted}, or set Architecture={architecture} in {path}"
        )
    if time := stale_start(deployed or {}, parameters):
        raise Problem(f"{time} has not changed since its stage was turned off. Set it to where the stage is to go on")
    if parameters.get("FunctionUrlBase") and ".amazonaws." in endpoint:
        raise Problem(f"{path} has FunctionUrlBase, and so is for an emulator. Set AWS_ENDPOINT_URL, or run {INIT}")
    if deployed and stack != options.get("stack_name", stack) and (lost := reductions(deployed, given)):
        raise Problem(
            f"{path} was written for the stack {options['stack_name']}, and its {', '.join(lost)} could cost {stack} "
            f"streams or records. Give {stack} its own file, with `shelfstream init --config-file` and CONFIG="
        )
    return f"{'Updating' if deployed else 'Creating'} the stack {stack} at {endpoint}"


def main() -> None:
    path, architecture, *stack = sys.argv[1:]
    try:
        print(check(Path(path), architecture, "".join(stack)))
    except Problem as problem:
        sys.exit(f"Nothing was built or deployed: {problem}.")


if __name__ == "__main__":
    main()
