"""Removing the line breaks inside quoted fields, so that every record of a table is on one line."""

import re
from collections.abc import Iterable, Iterator


def _on_one_line(record: bytes) -> bytes:
    """Return a record with each inner line break replaced by a space, and added again after its end."""
    breaks = record.count(b"\n")
    if breaks <= 1:
        return record
    return re.sub(rb"\r?\n", b" ", record[:-1]) + b"\n" * breaks


def join_quoted(blocks: Iterable[bytes], delimiter: str, max_record: int) -> Iterator[bytes]:
    """Yield the text of `blocks` of whole lines, with each line break inside quotes replaced by a space.

    A blank line follows the record for each such break, so later lines keep their numbers. A quote that
    nothing closes within `max_record` bytes is an ordinary character.
    """
    separator = re.escape(delimiter.encode())
    # Before Python 3.11.5, a possessive repeat goes wrong after a failed try, unless its group is atomic.
    open_field = rb' *+"(?>[^"]++|"")*+'  # a quoted field, up to its closing quote
    field = rb'(?:%b" *+\r?|(?! *")[^%b\n]*+)' % (open_field, separator)  # a quoted or a bare field
    # A whole record is a comment line, or fields up to a line break.
    whole_record = re.compile(rb"[#%%][^\n]*+\n|(?>%b%b)*+%b\n" % (field, separator, field))
    # An unfinished record is still inside quotes where the text ends.
    unfinished_record = re.compile(rb"(?>%b%b)*+%b\Z" % (field, separator, open_field))

    def join_records(text: bytes, more_follows: bool) -> tuple[bytes, bytes]:
        """Return the text with its records joined, and apart from it a last record that needs more text."""
        parts, position = [], 0
        while (quote := text.find(b'"', position)) >= 0:
            line_start = max(text.rfind(b"\n", position, quote) + 1, position)
            parts.append(text[position:line_start])
            may_continue = more_follows and len(text) - line_start < max_record
            if match := whole_record.match(text, line_start, line_start + max_record):
                parts.append(_on_one_line(match[0]))
                position = match.end()
            elif may_continue and unfinished_record.match(text, line_start):
                return b"".join(parts), text[line_start:]
            else:
                line_break = text.find(b"\n", line_start)
                position = line_break + 1 if line_break >= 0 else len(text)
                parts.append(text[line_start:position])
        return b"".join(parts) + text[position:], b""

    pending = b""
    for block in blocks:
        ready, pending = join_records(pending + block, more_follows=True)
        yield ready
    ready, _ = join_records(pending, more_follows=False)
    yield ready
