import pytest

import seesjax as sj
from tests.inputs.games import GAME, clean_markets


@pytest.fixture
def markets():
    return clean_markets()


@pytest.fixture(scope="package")
def clean():
    return sj.fit(GAME, clean_markets(), sj.MLE())
