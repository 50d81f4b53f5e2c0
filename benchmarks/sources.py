"""Public files, each at a pinned commit of its repository."""

import subprocess
from pathlib import Path

_COMMITS = {
    "UncertaintyQuantification/GOLF": "3fceb83e1bfb0457173c37b46258c019101fd3e4",
    "aida-alvera/DINEOF": "b702649b3fc574ecc112589bd83c9419e9f9f7f4",
    "Dreamlone/SSGP-toolbox": "d7621b547cdc87bac677db2fe8dbcdca8de2b62c",
    "florafauna/gapfill": "c4a49143605573943a79ebe32a12eae8fc2c5635",
    "pydata/xarray-data": "58de68cb45bcbd1557df11a92827758495481b4e",
    "LMZZML/PriSTI": "8ba37cc1a84cf706e767ae071101b3f02c921c9a",
    "xinychen/transdim": "99a31275f12504f59b0c3d3debd50fea92b2e973",
    "zhouhaoyi/ETDataset": "1d16c8f4f943005d613b5bc962e9eeb06058cf07",
    "Lucky-Fan/GP_TSE": "eaf66bb8d87d3cf643ba25ce7d9ab0637dd235d6",
    "unit8co/darts": "2be8e43fbdc1265209f33bbe8bae81f3e4d9146f",
    "wesleybowman/UTide": "8fabe121752bc317931472a10a42e306715106de",
}
_HOST = "https://github.com"


def fetch(repository: str, path: str, folder: Path) -> Path:
    """A file or a folder. Git checks it against the commit's hash, and fetches nothing else."""
    if (known := folder / "sources" / Path(path).name).exists():
        return known
    clone, commit = folder / "sources" / repository, _COMMITS[repository]
    clone.mkdir(parents=True, exist_ok=True)
    for words in (
        []
        if (clone / path).exists()
        else [
            ["init", "--quiet"],
            ["config", "remote.origin.url", f"{_HOST}/{repository}"],
            ["fetch", "--quiet", "--depth=1", "--filter=blob:none", "origin", commit],
            ["checkout", commit, "--", path],
        ]
    ):
        done = subprocess.run(["git", *words], cwd=clone, capture_output=True, text=True)
        if done.returncode:
            raise FileNotFoundError(f"{path} of {repository} cannot be fetched: {done.stderr}")
    return clone / path
