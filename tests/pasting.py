"""Following what the command prints, as a user would: by its words alone."""

import re
import shlex

WORD = r"""(?:"[^"]*"|'[^']*'|\S+?)"""
ADVICE = re.compile(
    r"(?:[Ll]eave out (?P<dropped>--[\w-]+(?: and --[\w-]+)*)(?: and )?)?"
    r"(?:[Uu]se (?:bayes-ss (?P<command>[a-z-]+)(?: with )?)?"
    rf"(?P<added>--[a-z]{WORD}(?: {WORD})*?)?)?\.(?= [A-Z-]| *$)"
)


def advice_in(printed):
    """Return each sentence of advice: the options to leave out, any command, and those to add."""
    paragraphs = (" ".join(each.split()) for each in printed.split("\n\n"))
    return [each for text in paragraphs for each in ADVICE.finditer(text) if any(each.groups())]


def followed(arguments, advice):
    """Edit a command as one sentence says."""
    name, *words = arguments
    for option in (advice["dropped"] or "").split(" and "):
        if option in words:
            at = words.index(option)
            has_value = at + 1 < len(words) and not words[at + 1].startswith("--")
            del words[at : at + 1 + has_value]
    return [advice["command"] or name, *words, *shlex.split(advice["added"] or "")]


def corrected(printed):
    """Return the arguments of the command on the last line, if there is one."""
    last = printed.rstrip().rpartition("\n")[2]
    return shlex.split(last)[1:] if last.startswith("bayes-ss ") else None


def pasted(command, *arguments, most=2):
    """Run a command, and paste what each error ends with. Return the last and its output."""
    arguments = list(map(str, arguments))
    for _ in range(most + 1):
        status, out, err = command(*arguments)
        if status == 0:
            return arguments, out
        arguments = corrected(err)
        assert arguments, err
    raise AssertionError(f"Still refused after {most} corrected commands: {err}")
