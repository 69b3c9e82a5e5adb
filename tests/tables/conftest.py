import pytest
import yaml

from pipeline.common.errors import InputError
from pipeline.tables.keys import TableKeys


@pytest.fixture
def save(tmp_path):
    """Writes lines of text, or bytes, to a file."""

    def save(*lines, name="data.csv"):
        path = tmp_path / name
        is_binary = lines and isinstance(lines[0], bytes)
        path.write_bytes(lines[0] if is_binary else "".join(f"{x}\n" for x in lines).encode())
        return path

    return save


@pytest.fixture
def remedies():
    """Expects `read(keys)` to be refused, and gives what it returns under each line offered."""

    def remedies(read, message, **given):
        with pytest.raises(InputError, match=message) as refusal:
            read(TableKeys.checked(**given))
        lines = str(refusal.value).splitlines()[1:]
        return [read(TableKeys.checked(**given | yaml.safe_load(line))) for line in lines]

    return remedies
