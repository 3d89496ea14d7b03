"""A measurement is kept only for the code that made it."""

from benchmarks import measuring


def test_a_change_to_the_code_measures_afresh(tmp_path, monkeypatch):
    @measuring.kept
    def count(name):
        calls.append(name)
        return len(calls)

    def measured_with(source):
        (tmp_path / "library.py").write_text(source)
        monkeypatch.setattr(measuring, "CODE", measuring.digest_of_code(tmp_path))
        return count("borehole")

    calls = []
    monkeypatch.setattr(measuring, "CACHE", tmp_path / ".cache")
    assert [*map(measured_with, ("a = 1", "a = 1", "a = 2", "a = 1"))] == [1, 1, 2, 1]
