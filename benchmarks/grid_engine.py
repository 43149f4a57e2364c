"""Debian's Grid Engine with one node, in namespaces that have only loopback. Needs root."""

from benchmarks.processes import isolated

# It takes no host that is called localhost, and no job of root's by default.
DAEMONS = r"""
hostname node
ip address add 192.0.2.1/32 dev lo
printf '127.0.0.1 localhost\n192.0.2.1 node\n' > hosts
mount --bind hosts /etc/hosts
export SGE_ROOT=$PWD/sge SGE_CELL=default
common=$SGE_ROOT/default/common share=/usr/share/gridengine
mkdir -p $common sge/spool/{qmaster,execd,spooldb}
ln -s /var/lib/gridengine/{bin,lib,util,utilbin} sge
echo node > $common/act_qmaster
own="s|/var/spool/gridengine|$SGE_ROOT/spool|; s/^admin_user.*/admin_user none/"
own="$own; s/^\(min_.id\).*/\1 0/; s/^login_shells.*/login_shells none/"
sed "$own" $share/default-bootstrap > $common/bootstrap
sed "$own; s/^load_report_time.*/load_report_time 2/" $share/default-configuration > global
/usr/lib/gridengine/spoolinit berkeleydb libspoolb $SGE_ROOT/spool/spooldb init
for part in "configuration global" "complexes $share/util/resources/centry" \
    "usersets $share/util/resources/usersets" "managers root"; do
    /usr/lib/gridengine/spooldefaults $part
done
sge_qmaster
for _ in $(seq 50); do qconf -as node && break; sleep 0.2; done > /dev/null 2>&1
sge_execd
change() {
    printf '#!/bin/sh\nsleep 1; sed -i "%s" "$1"\n' "$1" > editor
    chmod +x editor
    EDITOR=$PWD/editor qconf "${@:2}" > /dev/null
}
change 's/^schedule_interval.*/schedule_interval 0:0:1/' -msconf
change 's/^slots.*/slots 4/' -ap smp
change 's/^hostlist.*/hostlist node/; s/^slots.*/slots 4/; s/^pe_list.*/pe_list smp/
    s/^load_thresholds.*/load_thresholds NONE/' -aq debug
"""
# No job may be left behind.
EMPTIED = """
for _ in $(seq 100); do test -z "$(qstat)" && exit; sleep 0.2; done
qstat
exit 1
"""


def on_grid_engine(script, folder, timeout=240):
    """What the script prints."""
    return isolated(DAEMONS + script + EMPTIED, folder, timeout, DASK_CONFIG=folder / "dask")
