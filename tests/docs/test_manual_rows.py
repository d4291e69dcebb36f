from tests.support.manual_rows import replace_rows

HEAD = "| case | time |\n| --- | --- |\n"


def test_only_the_named_rows_are_replaced(tmp_path):
    page = tmp_path / "page.md"
    others = "| c | 3 <!-- second --> |\n\nText.\n"
    page.write_text(f"{HEAD}| a | 1 <!-- first --> |\n| b | 2 <!-- first --> |\n{others}")
    assert replace_rows("first", [["d", "4"]], tmp_path)
    assert page.read_text() == f"{HEAD}| d | 4 <!-- first --> |\n{others}"
    assert not replace_rows("third", [["e", "5"]], tmp_path)
