import os
from pathlib import Path

import pytest
import threadpoolctl
from helpers import RD_FORMULA
from hypothesis import settings

import ifepanel as ife

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The reference fits would otherwise fight the other test processes for the cores."""
    with threadpoolctl.threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def pyfixest():
    """It is too new for the oldest dependencies that we allow."""
    return pytest.importorskip("pyfixest", minversion="0.60")


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("IFEPANEL_DATA"):
        pytest.skip("IFEPANEL_DATA does not name a folder with the public data files")
    return Path(os.environ["IFEPANEL_DATA"]).resolve()


@pytest.fixture(scope="session")
def rd_data(data_folder):
    return ife.datasets.load_rd(data_folder / "rd-data.txt")


@pytest.fixture(scope="session")
def rd_model(rd_data):
    return ife.IFEProbit.from_formula(RD_FORMULA, rd_data, entity="firm", time="year")


@pytest.fixture(scope="session")
def rd(rd_model):
    return rd_model.fit()
