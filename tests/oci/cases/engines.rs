//! The rows of the table that need the current engines: compose, the containerd image store and AppArmor.

use super::Outcome::Same;
use super::cases;

cases! {
    apparmor_confines_the_process_and_exec: docker slow, podman slow => Same, r#"
        probe='grep -o "(enforce)" /proc/self/attr/current; mount -t tmpfs none /tmp 2>&1 | grep -o "ermission denied"'
        $RUN -d --name $R --network none --cap-add SYS_ADMIN box sh -c "$probe; sleep 9999" > /dev/null
        $E exec $R sh -ec "cat /proc/self/attr/current; $probe"
        $E exec --user 9 $R cat /proc/self/attr/current
        $E kill $R > /dev/null; $E logs $R | grep -c -e enforce -e denied | grep 2
        $ONCE --cap-add SYS_ADMIN --security-opt apparmor=unconfined box sh -c 'mount -t tmpfs none /tmp && echo mounted'"#;

    an_apparmor_profile_of_ones_own_applies: docker slow, podman slow => Same, r#"
        echo 'profile own flags=(attach_disconnected) { file, capability, signal, deny /etc/motd r, }' | apparmor_parser -r
        $RUN -d --name $R --network none --security-opt apparmor=own --security-opt no-new-privileges box \
            sh -c 'cat /etc/motd 2>&1; sleep 9999' > /dev/null
        $E exec $R sh -c 'cat /etc/motd 2>&1; cat /proc/self/attr/current' | grep -e denied -e own
        $E kill $R > /dev/null; $E logs $R | grep denied"#;

    processes_signal_each_other_under_apparmor_and_no_new_privileges: docker slow, podman slow => Same, r#"
        signal='sleep 99 & kill $! 2>&1 && echo sent; cat /proc/self/attr/current'
        $RUN -d --name $R --network none --security-opt no-new-privileges box sh -c "$signal; sleep 9999" > /dev/null
        $E exec $R sh -c "$signal"; $E kill $R > /dev/null; $E logs $R"#;

    compose_runs_an_application: docker slow => Same, r#"
        mkdir site; echo page > site/index.html; echo hidden > word; chmod 644 word
        printf 'FROM box\nRUN install -d -o 70 -g 70 /data\n' > Dockerfile
        cat > compose.yaml <<END
name: $R
services:
  web:
    {image: box, runtime: $R, command: httpd -f -p 80 -h /site, volumes: ['./site:/site:ro'], init: true, stop_grace_period: 0s,
     healthcheck: {test: wget -qO- 127.0.0.1, interval: 3s, timeout: 60s, retries: 20}}
  job:
    {build: ., runtime: $R, user: '70:70', volumes: ['data:/data'], secrets: [word], read_only: true, tmpfs: /tmp,
     depends_on: {web: {condition: service_healthy}}}
volumes: {data: {}}
secrets: {word: {file: ./word}}
END
        docker compose build >&2
        docker compose run --rm -T --quiet-build job sh -ec 'wget -qO /data/page web; cat /data/page /run/secrets/word' | tail -n 2
        docker compose cp word web:/tmp/word >&2; docker compose exec -T web cat /tmp/word
        stat -c %u:%g $(docker volume inspect -f '{{.Mountpoint}}' ${R}_data)/page
        docker compose down --volumes --rmi local >&2"#;

    the_containerd_store_shows_a_running_and_a_stopped_containers_files: docker slow => Same, r#"
        $RUN -d --name $R --network none box sleep 9999 > /dev/null; echo copied > copy
        look() {
            $E cp $R:/tmp/log - | tar -xO; $E diff $R | sort
            $E export $R | tar --numeric-owner -tv new owned tmp/log | awk '{print $1, $2, $3, $6}'
            $E commit $R committed > /dev/null
            $E run --rm --network none --runtime runc committed sh -c 'stat -c %u:%g /new /owned; ls /old; cat /tmp/log'
        }
        $E exec $R sh -ec 'echo 1 > /tmp/log; touch /new; chown 7:8 /new; rm -r /old; mkdir /old'
        $E cp copy $R:/tmp/log; $E exec $R sh -c 'echo running >> /tmp/log'; look
        $E exec $R sh -c 'echo later >> /tmp/log; rm /usr/share/one'; $E ps --size --filter name=$R --format '{{.Size}}' | cut -d' ' -f2
        $E kill $R > /dev/null; look
        $E cp copy $R:/new; $E start $R > /dev/null; $E exec $R cat /new /tmp/log"#;
}
