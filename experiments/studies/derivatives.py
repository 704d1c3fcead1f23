"""Every floating field of every result against central differences. Arguments: the calls to compare; all by default."""

import sys

from common import table

import jaxsylv as js
from fields import CALLS, compare_fields

if __name__ == "__main__":
    rows = []
    for name in sys.argv[1:] or CALLS:
        try:
            errors = compare_fields(name)
        except js.InputError as refusal:
            rows.append([name, f"raises: {refusal}", ""])
            continue
        wrong = [f"{field} ({error:.2g})" for field, error in errors.items() if not error <= 1]
        rows.append([name, len(errors), ", ".join(wrong)])
    table(["call", "fields", "wrong, with the error over its tolerance"], rows)
    sys.exit("Some derivatives are wrong." if any(row[-1] for row in rows) else 0)
