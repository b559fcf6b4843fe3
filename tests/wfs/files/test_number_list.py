import pytest

from lecao.wfs import InputError
from lecao.wfs.files.number_list import read_numbers


@pytest.mark.parametrize(
    "text",
    [
        "0.25\n1\n-0.5\n\n\n",
        "0.25, 1, -0.5",
        "0.25 1 -0.5",
        "# gains\ngain\n0.25\n1\n-0.5",
        'gain\n"0,25"\n1\n"-0,5"\n',
        "0,25\n1\n-0,5",
        "0,25;1;-0,5",
        '"0,25","1","-0,5"',
        "mode,gain\n1,0.25\n2,1\n3,-0.5",
        "mode;gain\nZ2;0,25\nZ3;1\nZ4;\u22120,5",
        ",0\n0,0.25\n1,1\n2,-0.5",
        "gains\t0.25\t1\t-0.5",
        "tip,tilt,focus\n0.25,1,-0.5",
        ",0,1,2\n0,0.25,1,-0.5",
        "0.25\n\n1\n\n-0.5",
        "1.0e+00 0.25\n2.0e+00 1\n3.0e+00 -0.5",
        "Gains,\n,\ngain,mode\n0.25,1\n1,2\n-0.5,3",
    ],
)
def test_a_list_is_read_however_it_was_saved(text, tmp_path):
    (tmp_path / "list.csv").write_text(text, encoding="utf-16")
    assert read_numbers(tmp_path / "list.csv").tolist() == [0.25, 1, -0.5]


@pytest.mark.parametrize(
    "text",
    [
        ",1e-7,2e-7",
        "\t1e-7\t2e-7",
        "#N/A,1e-7,2e-7",
        "#N/A\n1e-7\n2e-7",
        "offset\nNA\n1e-7\n2e-7",
        "\n1e-7\n2e-7",
        '""\n1e-7\n2e-7',
        "offset\n\n1e-7\n2e-7",
        "1e-7\n\n2e-7\n3e-7",
        "mode,offset\n1,\n2,1e-7\n3,2e-7",
        "mode,offset\nZ2,\nZ3,1e-7\nZ4,2e-7",
        "1,#DIV/0!\n2,1e-7\n3,2e-7",
        "1e-7,,2e-7",
        "mode,offset\n1,\n2,\n3,",
    ],
)
def test_a_missing_value_never_moves_the_others(text, tmp_path):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(InputError, match=r"line \d: (a value is missing|an empty cell)"):
        read_numbers(tmp_path / "list.csv")
