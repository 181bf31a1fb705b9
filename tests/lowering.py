import jax


def assert_lowers(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*arguments).mlir_module()
    assert not [line[:200] for line in text.splitlines() if "f64>" in line or "callback" in line][:3]
