PYTHON ?= python3
PIP := .venv/bin/pip -q --disable-pip-version-check
INSTALL := $(PIP) install -c constraints.txt
SOURCES := pyproject.toml setup.py constraints.txt $(shell find core agents -name '*.p[xy][dx]' -o -name '*.h')
# Small matrices gain nothing from threads, which would fight the other test processes.
export OPENBLAS_NUM_THREADS := 1
# The tests start hundreds of processes, which should not each compile all that they import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint chaos debezium fuzz bench

demo: .venv/ready
	@.venv/bin/streamci demo

test: .venv/ready-to-test
	.venv/bin/pytest -n 3

lint: .venv/ready-to-test
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

chaos: .venv/ready-to-test
	.venv/bin/pytest -n 3 -m slow -rP --ignore tests/kafka/test_debezium.py

debezium: .venv/ready-to-test
	.venv/bin/pytest -m slow tests/kafka/test_debezium.py

bench: .venv/ready-to-bench build/peers/java/Sums.class build/peers/release-1 build/peers/release-2 build/peers/quix build/peers/statistics
	.venv/bin/python -m benchmarks $(ONLY)

.venv/bin/pip:
	@$(PYTHON) -m venv .venv

.venv/ready: $(SOURCES) | .venv/bin/pip
	@echo "Installing into .venv" >&2
	@$(INSTALL) -e .
	@touch $@

.venv/ready-to-test: $(SOURCES) | .venv/bin/pip
	$(INSTALL) --no-compile -e '.[test,lint]'
	@touch $@ .venv/ready

.venv/ready-to-bench: $(SOURCES) | .venv/bin/pip
	$(INSTALL) -e '.[test,lint,bench]'
	@touch $@ .venv/ready-to-test .venv/ready

# Apart, as it needs older packages than the pinned ones.
build/peers/quix: | .venv/bin/pip
	$(PIP) install --no-warn-conflicts --target $@ quixstreams==3.28.1

# gbstats asks for an older NumPy and pandas than it needs.
build/peers/statistics: | .venv/bin/pip
	$(INSTALL) --no-warn-conflicts --target $@ tea-tasting==1.14.0 pydantic
	$(PIP) install --no-deps --target $@ gbstats==0.8.0

build/peers/java/Sums.class: $(wildcard benchmarks/kafka_streams/*)
	rm -rf $(@D)
	mvn -q -B -f benchmarks/kafka_streams dependency:copy-dependencies -DoutputDirectory=$(CURDIR)/$(@D)
	javac -cp '$(@D)/*' -d $(@D) benchmarks/kafka_streams/*.java

# Each is the commit that released a format of the stored state.
RELEASE_1 := 1a2c50a
RELEASE_2 := f88dad3
build/peers/release-%: | .venv/bin/pip
	mkdir -p $(@D)
	git archive --prefix=source/ -o $@.tar $(RELEASE_$*)
	$(INSTALL) --no-deps --target $@ $@.tar

# Each target runs for SECONDS. After a finding, build/fuzz/TARGET.seed has the seed that gave it.
SECONDS ?= 600
fuzz: $(addprefix fuzz-,record_batches observations events avro protobuf mapped_rows users stored_states)

fuzz-%: build/fuzz/lib
	LD_PRELOAD=$$($(CC) -print-file-name=libasan.so) PYTHONMALLOC=malloc PYTHONPATH=$<:. \
	    ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	    .venv/bin/python -P -m tests.fuzz $* $(SECONDS) $(SEED)

build/fuzz/lib: $(SOURCES) $(shell find core agents -name '*.py') | .venv/ready-to-test
	rm -rf $(@D) && mkdir -p $(@D)/source
	cp -R agents core README.md pyproject.toml setup.py $(@D)/source
	find $(@D) -name '*.so' -delete
	CFLAGS=-fsanitize=address $(INSTALL) --no-deps --target $@ $(@D)/source
