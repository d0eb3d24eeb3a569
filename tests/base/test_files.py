import pytest

import ionchan


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"class,duration_s\nopen,1\nclosed,2\nopen,\x003\n", "line 4 holds a zero byte"),
        (b"\x01\x02\n\n\n\x00" + bytes(range(256)), "not a text file"),
    ],
)
def test_damaged_text_is_told_from_a_binary_file(file, content, words):
    with pytest.raises(ionchan.InputError, match=words):
        ionchan.read(file(content))
