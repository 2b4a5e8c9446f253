"""Files for fuzzing: most are near enough to a good one to get deep into its reader."""

from hypothesis import strategies as st

_TROUBLE = [
    b"\n",
    b'"',
    b",",
    b";",
    b" ",
    b"-",
    b":",
    b"!",
    b"0",
    b"1e999",
    b"nan",
    b"9" * 400,
    b"[",
    b"{}",
    b"\xc2\xb2",
]


@st.composite
def damaged(draw, good):
    data = good if draw(st.integers(0, 9)) < 9 else draw(st.binary(max_size=200))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, 9999)) * 7919 % (len(data) + 1)
        patch = draw(st.sampled_from(_TROUBLE) | st.binary(max_size=4))
        data = data[:start] + patch + data[start + draw(st.sampled_from([0, 1, 2, 5, 20, 10**6])) :]
    return data
