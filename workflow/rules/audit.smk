# A job's key is a hash of its manifest, so an output that exists is up to date. The catalogue only tells a job which
# packs have the extracts of its products. That is why both are ancient.

FETCHED = SRAL.job_file("fetch", layout.FETCHED)
AUDITED = SRAL.parts("audit", tables_of("audit"))
AUDITED_PRODUCTS = [AUDITED["products"], AUDITED["copies"], AUDITED["outcome"]]


# It runs where Snakemake does: the connections set its pace, it waits in no queue, and it ends with the run.
rule fetch:
    """Download a job's remote products, and keep their extracts."""
    input:
        manifest=ancient(SRAL.planned(layout.manifest_file("fetch", "{key}"))),
        catalogue=ancient(SRAL.file(layout.DISCOVERED)),
    output:
        **SRAL.parts("fetch"),
        entries=FETCHED,
    log:
        SRAL.log("fetch"),
    localrule: True
    priority: 1
    retries: 0
    threads: SRAL.threads("fetch")
    resources:
        sral_downloads=1,
    params:
        job=SRAL.command("fetch"),
    shell:
        "{params.job} {threads} {wildcards.key} 2>&1 | tee {log:q}"


rule audit:
    """Extract the new products of a job, and judge every record of all of them."""
    input:
        manifest=ancient(SRAL.planned(layout.manifest_file("audit", "{key}"))),
        catalogue=ancient(SRAL.file(layout.DISCOVERED)),
        fetched=SRAL.of_its_fetch(FETCHED),
    output:
        **AUDITED,
    log:
        SRAL.log("audit"),
    threads: SRAL.threads("audit")
    resources:
        mem_mb=SRAL.memory_mb("audit"),
        runtime=SRAL.runtime_min("audit"),
    params:
        job=SRAL.command("audit"),
    shell:
        "{params.job} {threads} {wildcards.key} 2>&1 | tee {log:q}"
