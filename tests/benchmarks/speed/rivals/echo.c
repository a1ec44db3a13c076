/* A libmosquitto client that only sends each payload back: echo PORT. Its settings are the script's. */
#include <mosquitto.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void connected(struct mosquitto *client, void *unused, int code) {
    mosquitto_subscribe(client, NULL, "cars/+/gps", 1);
}

static void subscribed(struct mosquitto *client, void *unused, int id, int count, const int *granted) {
    puts("ready");
    fflush(stdout);
}

static void heard(struct mosquitto *client, void *unused, const struct mosquitto_message *message) {
    char topic[128];
    snprintf(topic, sizeof topic, "fused/%.*s", (int)(strlen(message->topic) - strlen("/gps")), message->topic);
    mosquitto_publish(client, NULL, topic, message->payloadlen, message->payload, 1, false);
}

int main(int count, char **arguments) {
    mosquitto_lib_init();
    struct mosquitto *client = mosquitto_new("rival", true, NULL);
    mosquitto_int_option(client, MOSQ_OPT_PROTOCOL_VERSION, MQTT_PROTOCOL_V5);
    mosquitto_int_option(client, MOSQ_OPT_RECEIVE_MAXIMUM, 1000);
    mosquitto_int_option(client, MOSQ_OPT_SEND_MAXIMUM, 1000);
    mosquitto_int_option(client, MOSQ_OPT_TCP_NODELAY, 1);
    mosquitto_connect_callback_set(client, connected);
    mosquitto_subscribe_callback_set(client, subscribed);
    mosquitto_message_callback_set(client, heard);
    if (mosquitto_connect(client, "127.0.0.1", atoi(arguments[1]), 600)) return 1;
    return mosquitto_loop_forever(client, -1, 1);
}
