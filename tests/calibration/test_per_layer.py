from drcc_jax.per_layer import per_layer


class Layer:
    size = 3


def test_it_builds_once_for_each_layer_and_argument():
    built = per_layer(lambda layer, more: [layer.size + more])
    one, other = Layer(), Layer()
    assert built(one, 1) is built(one, 1) is not built(other, 1)
    assert built(one, 2) == [5]


def test_a_layer_that_is_handed_back_is_the_layer_itself():
    layer = Layer()
    assert per_layer(lambda same: same)(layer) is layer
