import re


def test_the_index_links_a_report_of_each_estimator(run, tmp_path):
    status, text = run("demo", "--out", tmp_path, "--duration", 12)
    assert status == 0 and f"Report: {tmp_path / 'index.html'}" in text
    page = (tmp_path / "index.html").read_text()
    links = re.findall(r'<a href="(.+?)"', page)
    assert links == [f"{name}/report.html" for name in ("fuse", "localize", "slam", "track")]
    assert all((tmp_path / link).is_file() for link in links)
    assert page.count("data:image/png") >= 3
