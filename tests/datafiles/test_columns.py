"""The names that a release offered in `datafiles.columns`."""

from worldviews.datafiles.columns import folder, read_durations


def test_a_file_is_read_from_the_folder_that_is_set(tmp_path):
    (tmp_path / "log.csv").write_text("minutes\n4\n7\n")
    token = folder.set(tmp_path)
    try:
        assert read_durations({"file": "log.csv"}) == (4, 7)
    finally:
        folder.reset(token)
