def test_every_factor_of_a_mixed_deviation_has_its_delta():
    assert latex_name("D2[S*I]") == r"\langle \delta S\,\delta I \rangle_{2}"
