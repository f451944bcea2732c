import pytest

import seesjax as sj
from tests.careers import oracle


@pytest.fixture(scope="package")
def panel():
    return oracle.panel(*oracle.design())


@pytest.fixture(scope="package")
def result(panel):
    return sj.fit(oracle.design()[0], panel)
