from truth import output_of, run_python

RUNS = """
    import os, pathlib, sys, warnings
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ |= {"XDG_CACHE_HOME": sys.argv[1], "JAX_ENABLE_COMPILATION_CACHE": "false"}
    import jax, numpy as np
    from jaxsylv.cli._cache import use_compilation_cache

    hits, folder = [], pathlib.Path(sys.argv[1], "jaxsylv")
    jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))

    def count_hits():
        jax.clear_caches()
        hits.clear()
        with warnings.catch_warnings(record=True, action="ignore") as caught:
            use_compilation_cache()
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            warnings.simplefilter("always", FutureWarning)
            warnings.warn("unrelated", FutureWarning)
            for size in (2, 3):
                assert jax.jit(lambda x: x + 1)(np.zeros(size)).sum() == size
        assert [str(each.message) for each in caught] == ["unrelated"]
        return sum(hits)

    with warnings.catch_warnings():
        use_compilation_cache()
    assert jax.config.jax_compilation_cache_dir is None
    jax.config.update("jax_enable_compilation_cache", True)
    count_hits()
    whole = count_hits()
    for entry, share in zip(sorted(folder.glob("jit__lambda*-cache")), (0.5, 0)):
        entry.write_bytes(entry.read_bytes()[: int(share * entry.stat().st_size)])
        print(whole - count_hits(), whole - count_hits())
"""


def test_the_switch_turns_caching_off_and_a_truncated_entry_costs_one_compilation(tmp_path):
    assert output_of(run_python(RUNS, tmp_path)).split() == ["1", "0", "1", "0"]
