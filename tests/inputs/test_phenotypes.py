import pandas as pd
import pytest

from connectome_giss.errors import RefusedError
from connectome_giss.inputs.file_names import subject_key
from connectome_giss.inputs.phenotypes import who
from connectome_giss.inputs.scan import Found
from tests.inputs.helpers import find, people_of, refusal, touch, write


def join(tmp_path, rows, subjects, **options):
    table = write(tmp_path / "people.csv", rows)
    return people_of(Found(()), subjects, phenotypes=table, **options)


def test_ids_are_compared_without_prefix_and_leading_zeros():
    assert len(set(map(subject_key, ["sub-0010002", "Subject_10002", "10002.0", 10002]))) == 1
    assert len(set(map(subject_key, ["adhd01", "tdc01", "1", "10", "1-1", "11"]))) == 6


def test_rows_join_by_id_and_the_rest_are_reported(tmp_path):
    rows = ["Study 4", "ScanDir ID;Age;DX", "10002;9,5;ADHD", "77;-999;N/A", "50952;8;1", "5;7;x"]
    people = join(tmp_path, rows, ["0010002", "077", "NYU_0050952", "99"])
    assert people.by_subject == {
        "0010002": {"Age": 9.5, "DX": "ADHD"},
        "077": {"Age": None, "DX": None},
        "NYU_0050952": {"Age": 8.0, "DX": "1"},
    }
    assert (people.unmatched_subjects, people.unmatched_rows) == (("99",), ("5",))


def test_a_number_that_two_people_share_joins_nobody(tmp_path):
    assert join(tmp_path, ["id,age", "1,9"], ["adhd01", "tdc01"]).by_subject == {}
    assert join(tmp_path, ["id,age", "tdc01,9"], ["adhd01"]).by_subject == {}
    people = join(tmp_path, ["id,age", "01,9", "1,8"], ["1", "01"])
    assert people.by_subject == {"01": {"age": 9}, "1": {"age": 8}}


def test_numbers_that_may_begin_again_in_each_group_are_doubted(tmp_path):
    rows = ["id,age", "1,9", "2,8", "3,7"]
    people = join(tmp_path, rows, ["PAT01", "PAT02", "CON03"])
    assert "CON03 was taken for the table's 3" in people.notes[0]
    assert join(tmp_path, rows, ["PAT01", "PAT02", "CON01", "CON03"]).by_subject == {}
    assert not join(tmp_path, rows, ["P01", "P02", "P03"]).notes
    assert not join(tmp_path, ["id,age", "50952,9", "50272,8"], ["NYU_50952", "UM_50272"]).notes
    people = join(tmp_path, ["id,age", "PAT01,9", "CON02,8"], ["1", "2"])
    assert "was taken for the table's CON02" in people.notes[0]


def test_rows_of_one_subject_keep_what_they_agree_on(tmp_path):
    people = join(tmp_path, ["subject,age,sex", "1,9,F", "1,10,F"], ["1"])
    assert people.by_subject == {"1": {"age": None, "sex": "F"}}
    assert "age" in people.notes[0]


def test_an_unknown_id_column_is_asked_for(tmp_path):
    rows = ["age,proband", "9,A1"]
    with pytest.raises(RefusedError, match="--phenotype-id can be: age, proband"):
        join(tmp_path, rows, ["A1"])
    assert join(tmp_path, rows, ["A1"], phenotype_id="proband").by_subject == {"A1": {"age": 9}}


def test_participants_beside_the_scans_are_found_and_never_stop_a_run(tmp_path):
    (scan,) = touch(tmp_path, "sub-1/func/sub-1_timeseries.tsv")
    table = write(tmp_path / "participants.tsv", ["participant_id\tgroup", "sub-1\tADHD"])
    for inputs in (tmp_path, scan, f"{tmp_path}/*/func/*.tsv"):
        people = people_of(find(inputs), ["1"])
        assert people.by_subject == {"1": {"group": "ADHD"}}
    write(table)
    assert "empty" in people_of(find(tmp_path), ["1"]).notes[0]


def test_headings_above_the_header_and_spreadsheet_errors_are_not_values(tmp_path):
    people = join(tmp_path, ["Who,Measures,", "Subj,Age,IQ", "1,#DIV/0!,100", "2,9,99"], ["1", "2"])
    assert people.by_subject == {"1": {"Age": None, "IQ": 100}, "2": {"Age": 9, "IQ": 99}}


def test_only_a_western_code_page_is_assumed(tmp_path):
    def site(text, saved_as, **options):
        table = tmp_path / "people.csv"
        table.write_bytes(f"id,site\n1,{text}".encode(saved_as))
        return people_of(Found(()), ["1"], phenotypes=table, **options).by_subject["1"]["site"]

    assert site("Orléans-Créteil", "cp1252") == "Orléans-Créteil"
    assert site("北京大学", "gbk", encoding="gbk") == "北京大学"
    with pytest.raises(RefusedError, match="--encoding"):
        site("北京大学", "gbk")


@pytest.mark.parametrize(
    ("text", "saved_as"),
    [
        ("匹兹堡", "gbk"),
        ("男", "gbk"),
        ("м", "cp1251"),
        ("Łódź", "cp1250"),
        ("Montréal", "mac_roman"),
        ("Zürich", "cp437"),
        ("東京", "shift_jis"),
        ("Αθήνα", "cp1253"),
        ("서울", "euc_kr"),
    ],
)
def test_text_that_would_be_garbled_is_refused(tmp_path, text, saved_as):
    table = tmp_path / "people.csv"
    table.write_bytes(f"id,site\n1,{text}".encode(saved_as))
    with pytest.raises(RefusedError, match="--encoding"):
        people_of(Found(()), ["1"], phenotypes=table)
    people = people_of(Found(()), ["1"], phenotypes=table, encoding=saved_as)
    assert people.by_subject["1"]["site"] == text


def test_a_stray_byte_among_utf8_is_refused(tmp_path):
    (tmp_path / "list.csv").write_bytes("subject,path,site\n1,a.tsv,Zürich-Köln".encode() + b"\xeb")
    assert "--encoding" in refusal(tmp_path / "list.csv")


def test_the_sheet_with_the_subjects_is_read_wherever_it_is(tmp_path):
    with pd.ExcelWriter(tmp_path / "people.xlsx") as book:
        pd.DataFrame({"Read me": ["Exported", "today"]}).to_excel(book, sheet_name="A", index=False)
        key = pd.DataFrame({"column": ["subject", "age"], "meaning": ["who", "years"]})
        key.to_excel(book, sheet_name="Key", index=False)
        pd.DataFrame({"subject": [7], "age": [9]}).to_excel(book, sheet_name="Data", index=False)
    people = people_of(Found(()), ["07"], phenotypes=tmp_path / "people.xlsx")
    assert people.by_subject == {"07": {"age": 9}}
    assert "read the sheet Data, and not A, Key" in people.notes[0]


@pytest.mark.parametrize("index", [None, "subject", "unnamed", "filtered"])
def test_a_dataframe_is_a_table_of_people(index):
    frame = pd.DataFrame(
        {"subject": ["sub-07", "sub-08"], "age": [9.5, None], "site": ["a,b", "c"]}
    )
    frame = {
        None: frame,
        "subject": frame.set_index("subject"),
        "unnamed": frame.set_index("subject").rename_axis(None),
        "filtered": frame.iloc[::-1],
    }[index]
    people = people_of(Found(()), ["07", "08"], phenotypes=frame)
    assert people.by_subject == {
        "07": {"age": 9.5, "site": "a,b"},
        "08": {"age": None, "site": "c"},
    }


def test_a_list_of_answers_does_not_turn_thousands_into_decimals(tmp_path):
    touch(tmp_path / "in", "sub-1.tsv", "sub-2.tsv")
    table = write(tmp_path / "t.csv", ["id,race,income", '1,"1,3","1,200"', "2,2,950"])
    people = people_of(find(tmp_path / "in"), phenotypes=table)
    assert people.by_subject["1"]["income"] == "1,200"
    assert "If it lists two answers" in " ".join(people.notes)


def test_one_row_does_not_go_to_a_person_of_each_group(tmp_path):
    touch(
        tmp_path / "in",
        *(f"{group}/0{k}/ts.tsv" for group in ("patients", "controls") for k in "12"),
    )
    found = find(tmp_path / "in")
    people = people_of(found, phenotypes=write(tmp_path / "t.csv", ["id,age", "01,20", "02,30"]))
    assert not any(people.of_scan(who(scan)).get("age") for scan in found.scans)
