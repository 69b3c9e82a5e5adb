import pytest


@pytest.fixture
def save(tmp_path):
    """Writes lines of text, or bytes, to a file."""

    def save(*lines, name="data.csv"):
        path = tmp_path / name
        is_binary = lines and isinstance(lines[0], bytes)
        path.write_bytes(lines[0] if is_binary else "".join(f"{x}\n" for x in lines).encode())
        return path

    return save
