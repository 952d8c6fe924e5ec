import re

from jaxkrig import demo


def test_demo_beats_the_naive_map_and_writes_a_picture(tmp_path, capsys):
    demo.main(["--buoys", "80", "--output", str(tmp_path / "demo.png")])
    ours, naive = re.search(r"map +([\d.]+) °C +([\d.]+) °C", capsys.readouterr().out).groups()
    assert float(ours) < 0.5 * float(naive)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
